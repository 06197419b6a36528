//! The programs that the user has configured and that we stand in for, so that they still run.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use toml_edit::{DocumentMut, Item};

use super::toolchain::{TARGET, check_target};
use crate::config::CargoArgs;

pub(crate) struct UserConfig {
    pub(crate) rustc: PathBuf,
    pub(crate) rustdoc: PathBuf,
    pub(crate) rustc_wrapper: Option<PathBuf>,
    pub(crate) runner: Vec<OsString>,
    /// Whether `--config` set the runner, as an array or else as a string. Ours must take the same form.
    pub(crate) runner_argument_is_array: Option<bool>,
    /// `[env]`: each value and whether it is forced.
    variables: BTreeMap<String, (OsString, bool)>,
}

impl UserConfig {
    pub(crate) fn load(arguments: &CargoArgs) -> Result<Self> {
        let config = cargo_config2::Config::load().context("cannot read cargo's configuration")?;
        let mut targets: Vec<&str> = arguments.values("--target").collect();
        if targets.is_empty() {
            targets.extend(config.build.target.iter().flatten().map(|target| target.triple()));
        }
        targets.into_iter().filter(|&target| target != "host-tuple").try_for_each(check_target)?;
        let runner = config
            .runner(TARGET)?
            .map(|runner| [runner.path.into()].into_iter().chain(runner.args).collect());
        let mut user = Self {
            rustc: config.build.rustc.clone().unwrap_or_else(|| beside_cargo("rustc")),
            rustdoc: config.build.rustdoc.clone().unwrap_or_else(|| beside_cargo("rustdoc")),
            rustc_wrapper: config.build.rustc_wrapper.clone().filter(|path| !path.as_os_str().is_empty()),
            runner: runner.unwrap_or_default(),
            runner_argument_is_array: None,
            variables: config
                .env
                .iter()
                .map(|(name, entry)| (name.clone(), (entry.value.clone(), entry.force)))
                .collect(),
        };
        arguments.values("--config").try_for_each(|argument| user.overlay(argument))?;
        Ok(user)
    }

    /// Applies one `--config`. Cargo itself refuses a malformed one.
    fn overlay(&mut self, argument: &str) -> Result<()> {
        let file = Path::new(argument).is_file().then(|| std::path::absolute(argument)).transpose()?;
        let text = file.as_ref().map_or(Ok(argument.to_owned()), fs_err::read_to_string)?;
        let Ok(document) = text.parse::<DocumentMut>() else { return Ok(()) };
        let base = file
            .and_then(|file| Some(file.parent()?.parent()?.to_owned()))
            .map_or_else(env::current_dir, Ok)?;
        let program = |name: &str| if name.contains('/') { base.join(name) } else { name.into() };
        let find = |path: &[&str]| path.iter().try_fold(document.as_item(), |item, key| item.get(key));
        let text_of = |path: &[&str]| find(path).and_then(Item::as_str);
        if let Some(wrapper) =
            text_of(&["build", "rustc-wrapper"]).filter(|_| env::var_os("RUSTC_WRAPPER").is_none())
        {
            self.rustc_wrapper = (!wrapper.is_empty()).then(|| program(wrapper));
        }
        if let Some(runner) = find(&["target", TARGET, "runner"]) {
            let listed = runner.as_array().into_iter().flatten().filter_map(|word| word.as_str());
            let mut words = listed.chain(runner.as_str().unwrap_or_default().split_whitespace());
            self.runner = words
                .next()
                .map(|first| program(first).into())
                .into_iter()
                .chain(words.map(Into::into))
                .collect();
            self.runner_argument_is_array = Some(runner.is_array());
        }
        for (name, entry) in
            find(&["env"]).and_then(Item::as_table_like).into_iter().flat_map(|table| table.iter())
        {
            let flag = |key| entry.get(key).and_then(Item::as_bool) == Some(true);
            if let Some(value) = entry.get("value").unwrap_or(entry).as_str() {
                let value = if flag("relative") { base.join(value).into() } else { value.into() };
                self.variables.insert(name.to_owned(), (value, flag("force")));
            }
        }
        Ok(())
    }

    /// A variable as a build script would see it.
    pub(crate) fn variable(&self, name: &str) -> Option<OsString> {
        match self.variables.get(name) {
            Some((value, true)) => Some(value.clone()),
            configured => env::var_os(name).or_else(|| configured.map(|(value, _)| value.clone())),
        }
    }

    /// The command that the cc crate would choose for `CC` or `CXX`.
    pub(crate) fn compiler(&self, name: &str, default: &str) -> Vec<OsString> {
        let names = [
            format!("{name}_{TARGET}"),
            format!("{name}_{}", TARGET.replace('-', "_")),
            format!("HOST_{name}"),
            name.into(),
        ];
        let chosen = names.iter().find_map(|name| self.variable(name)).unwrap_or_default();
        match chosen.to_string_lossy().trim() {
            "" => vec![default.into()],
            path if Path::new(path).is_file() => vec![path.into()],
            words => words.split_whitespace().map(Into::into).collect(),
        }
    }
}

/// Stays on cargo's toolchain, and spares rustup's proxy its start-up time.
fn beside_cargo(name: &str) -> PathBuf {
    let sibling = Path::new(&super::toolchain::cargo()).with_file_name(name);
    if sibling.is_absolute() && sibling.is_file() { sibling } else { name.into() }
}
