//! Turns addresses into frames. Each file is loaded once.

mod module;
mod source;
mod variables;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

pub(crate) use self::module::Module;
pub(crate) use self::source::Sources;
pub(crate) use self::variables::Part;
use crate::model::Frame;
use crate::run::events::Modules;

#[derive(Default)]
pub(crate) struct Symbols {
    modules: HashMap<PathBuf, Option<Module>>,
}

impl Symbols {
    /// The file that holds `address`, and the address within it.
    pub(crate) fn locate(&mut self, modules: &Modules, address: u64) -> Option<(&Module, u64)> {
        let (bias, path) = file_at(modules, address)?;
        if !self.modules.contains_key(path) {
            self.modules.insert(path.clone(), Module::load(path));
        }
        self.modules[path]
            .as_ref()
            .filter(|module| module.holds(address - bias))
            .map(|module| (module, address - bias))
    }

    /// Returns the frames of a stack, up to the first address that lies in no module.
    pub(crate) fn frames(
        &mut self,
        modules: &Modules,
        addresses: impl IntoIterator<Item = u64>,
        root: &Path,
    ) -> Vec<Frame> {
        let mut frames = Vec::new();
        for address in addresses {
            let call = address.wrapping_sub(1);
            if let Some((module, offset)) = self.locate(modules, call) {
                if !is_in_libc(modules, call) {
                    frames.extend(module.frames(offset));
                }
            } else if !self.is_in_absent_libc(modules, call) {
                break;
            }
        }
        for file in frames.iter_mut().filter_map(|frame| frame.file.as_mut()) {
            *file = relative_to(root, file);
        }
        frames
    }

    /// Under an emulator, the program's libc has a path that does not exist for us.
    fn is_in_absent_libc(&self, modules: &Modules, address: u64) -> bool {
        is_in_libc(modules, address)
            && file_at(modules, address).is_some_and(|(_, path)| matches!(self.modules.get(path), Some(None)))
    }

    /// The functions, inlined ones included, at one return address.
    pub(crate) fn functions(&mut self, modules: &Modules, address: u64) -> Vec<String> {
        self.frames_at(modules, address).into_iter().map(|frame| frame.function).collect()
    }

    /// The frames at one return address, with files as the compiler named them.
    pub(crate) fn frames_at(&mut self, modules: &Modules, address: u64) -> Vec<Frame> {
        self.locate(modules, address.wrapping_sub(1))
            .map(|(module, at)| module.frames(at))
            .unwrap_or_default()
    }

    pub(crate) fn variable(&mut self, modules: &Modules, address: u64) -> Option<String> {
        self.locate(modules, address).and_then(|(module, offset)| module.variable(offset))
    }
}

/// The bias and path of the last file that starts before `address`.
fn file_at(modules: &Modules, address: u64) -> Option<&(u64, PathBuf)> {
    modules.iter().rfind(|(bias, _)| *bias <= address)
}

fn is_in_libc(modules: &Modules, address: u64) -> bool {
    let name = file_at(modules, address).and_then(|(_, path)| path.file_name()?.to_str());
    name.is_some_and(|name| {
        ["libc.so", "libpthread.so", "ld-linux"].iter().any(|libc| name.starts_with(libc))
    })
}

pub(super) fn relative_to(root: &Path, file: &str) -> String {
    let path = root.join(file).canonicalize().unwrap_or_else(|_| file.into());
    path.strip_prefix(root)
        .ok()
        .filter(|_| root.parent().is_some())
        .unwrap_or(&path)
        .to_string_lossy()
        .into_owned()
}
