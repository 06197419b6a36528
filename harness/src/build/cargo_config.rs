//! Cargo's configuration as cargo layers it. The cargo-config2 crate reads neither `include` nor `--config`.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use toml_edit::{DocumentMut, Item};

use crate::config::CargoArgs;

/// This only ends a cycle of includes. Cargo itself reports it.
const DEEPEST_INCLUDE: usize = 16;

/// Later sources win. Cargo itself refuses a malformed one.
pub(super) struct CargoConfig {
    sources: Vec<Source>,
    directory: PathBuf,
}

struct Source {
    document: DocumentMut,
    /// Where its relative paths start.
    base: PathBuf,
    is_argument: bool,
}

pub(super) struct Setting<'a> {
    pub(super) item: Item,
    pub(super) base: &'a Path,
    /// It comes from `--config`.
    pub(super) is_argument: bool,
}

impl CargoConfig {
    pub(super) fn load(directory: PathBuf, arguments: &CargoArgs) -> Result<Self> {
        let mut config = Self { sources: Vec::new(), directory: directory.clone() };
        for file in Vec::from_iter(cargo_config2::Walk::new(&directory)).iter().rev() {
            config.add_file(file, false, 0)?;
        }
        for argument in arguments.values("--config") {
            match directory.join(argument) {
                file if file.is_file() => config.add_file(&file, true, 0)?,
                _ => config.add(argument, (&directory, &directory), true, 0)?,
            }
        }
        Ok(config)
    }

    fn add_file(&mut self, file: &Path, is_argument: bool, depth: usize) -> Result<()> {
        let folder = file.parent().unwrap_or(file);
        self.add(
            &fs_err::read_to_string(file)?,
            (folder, folder.parent().unwrap_or(folder)),
            is_argument,
            depth,
        )
    }

    fn add(
        &mut self,
        text: &str,
        (folder, base): (&Path, &Path),
        is_argument: bool,
        depth: usize,
    ) -> Result<()> {
        let Ok(document) = text.parse::<DocumentMut>() else { return Ok(()) };
        let includes = (0..).map_while(|index: usize| document.get("include")?.get(index));
        for name in includes.filter_map(|entry| entry.get("path").unwrap_or(entry).as_str()) {
            if depth < DEEPEST_INCLUDE && folder.join(name).is_file() {
                self.add_file(&folder.join(name), is_argument, depth + 1)?;
            }
        }
        self.sources.push(Source { document, base: base.into(), is_argument });
        Ok(())
    }

    /// Returns every value of a key. The last one wins.
    pub(super) fn all(&self, key: &[&str]) -> Vec<Setting<'_>> {
        let given = self.sources.iter().filter_map(|Source { document, base, is_argument }| {
            let item = key.iter().try_fold(document.as_item(), |item, name| item.get(name))?;
            Some(Setting { item: item.clone(), base, is_argument: *is_argument })
        });
        let (arguments, files): (Vec<_>, Vec<_>) = given.partition(|setting| setting.is_argument);
        let variable = format!("CARGO_{}", key.join("_").to_uppercase().replace('-', "_"));
        files.into_iter().chain(self.variable(&variable)).chain(arguments).collect()
    }

    pub(super) fn get(&self, key: &[&str]) -> Option<Setting<'_>> {
        self.all(key).pop()
    }

    pub(super) fn variable(&self, name: &str) -> Option<Setting<'_>> {
        let item = toml_edit::value(env::var(name).ok()?);
        Some(Setting { item, base: &self.directory, is_argument: false })
    }
}

impl Setting<'_> {
    /// The value is a list, or a string that is split at white space.
    pub(super) fn words(&self) -> impl Iterator<Item = &str> {
        let listed = self.item.as_array().into_iter().flatten().filter_map(|word| word.as_str());
        listed.chain(self.item.as_str().unwrap_or_default().split_whitespace())
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (&str, &Item)> {
        self.item.as_table_like().into_iter().flat_map(|table| table.iter())
    }

    /// Returns `None` if the value is empty.
    pub(super) fn program(&self) -> Option<PathBuf> {
        self.item.as_str().filter(|name| !name.is_empty()).map(|name| self.locate(name))
    }

    pub(super) fn command(&self) -> Vec<OsString> {
        let mut words = self.words();
        let program = words.next().map(|name| self.locate(name).into());
        program.into_iter().chain(words.map(Into::into)).collect()
    }

    /// A bare name is left to `PATH`.
    fn locate(&self, name: &str) -> PathBuf {
        if name.contains('/') { self.base.join(name) } else { name.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_wins_over_what_it_includes_and_an_argument_over_all() {
        let directory = tempfile::tempdir().unwrap();
        let folder = directory.path().join(".cargo");
        fs_err::create_dir_all(folder.join("more")).unwrap();
        for (name, text) in [
            (
                "config.toml",
                "\u{feff}include = ['more/a.toml', { path = 'no.toml', optional = true }]\r\nk = 'top'",
            ),
            ("more/a.toml", "k = './a'\n[[include]]\npath = 'b.toml'"),
            ("more/b.toml", "k = ['b', 'c d']"),
        ] {
            fs_err::write(folder.join(name), text).unwrap();
        }
        let arguments = CargoArgs(vec!["--config=k='last'".into()]);
        let config = CargoConfig::load(directory.path().into(), &arguments).unwrap();
        let commands: Vec<_> = config.all(&["k"]).iter().map(Setting::command).collect();
        let a = folder.join("./a").into_os_string();
        assert_eq!(commands, [&["b".into(), "c d".into()][..], &[a], &["top".into()], &["last".into()]]);
    }
}
