//! Turns addresses into frames. Each file is loaded once.

mod module;
mod source;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

pub(crate) use self::module::Module;
pub(crate) use self::source::Sources;
use crate::model::Frame;
use crate::run::events::Modules;

#[derive(Default)]
pub(crate) struct Symbols {
    modules: HashMap<PathBuf, Option<Module>>,
}

impl Symbols {
    /// The file that holds `address`, and the address within it.
    pub(crate) fn locate(&mut self, modules: &Modules, address: u64) -> Option<(&Module, u64)> {
        let (bias, path) = modules.iter().rfind(|(bias, _)| *bias <= address)?;
        if !self.modules.contains_key(path) {
            self.modules.insert(path.clone(), Module::load(path));
        }
        self.modules[path]
            .as_ref()
            .filter(|module| module.holds(address - bias))
            .map(|module| (module, address - bias))
    }

    /// The frames of a stack of return addresses, up to the first that is none.
    pub(crate) fn frames(
        &mut self,
        modules: &Modules,
        addresses: impl IntoIterator<Item = u64>,
        root: &Path,
    ) -> Vec<Frame> {
        let mut frames = Vec::new();
        for address in addresses {
            let Some((module, offset)) = self.locate(modules, address.wrapping_sub(1)) else { break };
            if !module.is_libc() {
                frames.extend(module.frames(offset));
            }
        }
        for file in frames.iter_mut().filter_map(|frame| frame.file.as_mut()) {
            *file = relative_to(root, file);
        }
        frames
    }

    /// The functions, inlined ones included, at one return address.
    pub(crate) fn functions(&mut self, modules: &Modules, address: u64) -> Vec<String> {
        let frames = self.locate(modules, address.wrapping_sub(1)).map(|(module, at)| module.frames(at));
        frames.into_iter().flatten().map(|frame| frame.function).collect()
    }

    pub(crate) fn variable(&mut self, modules: &Modules, address: u64) -> Option<String> {
        self.locate(modules, address).and_then(|(module, offset)| module.variable(offset))
    }
}

fn relative_to(root: &Path, file: &str) -> String {
    let path = root.join(file).canonicalize().unwrap_or_else(|_| file.into());
    path.strip_prefix(root)
        .ok()
        .filter(|_| root.parent().is_some())
        .unwrap_or(&path)
        .to_string_lossy()
        .into_owned()
}
