//! The programs that the user has configured and that the shim replaces, so that they still run.

use std::collections::{BTreeMap, BTreeSet};
use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use cargo_metadata::cargo_platform::{Cfg, CfgExpr};
use toml_edit::Item;

use super::cargo_config::{CargoConfig, Setting};
use super::linker::Linker;
use super::toolchain::{Toolchain, output_of};
use crate::config::CargoArgs;

pub(crate) struct UserConfig {
    pub(crate) rustdoc: PathBuf,
    pub(crate) rustc_wrapper: Option<PathBuf>,
    pub(super) linker: Linker,
    pub(crate) runner: Vec<OsString>,
    /// Whether `--config` set the runner, as an array or else as a string. Ours must take the same form.
    pub(crate) runner_argument_is_array: Option<bool>,
    /// `[env]`: each value and whether it is forced.
    variables: BTreeMap<String, (OsString, bool)>,
}

impl UserConfig {
    pub(crate) fn load(arguments: &CargoArgs) -> Result<(Self, Toolchain)> {
        let config = CargoConfig::load(env::current_dir()?, arguments)?;
        let configured = config.get(&["build", "target"]);
        let mut targets: Vec<&str> = arguments.values("--target").collect();
        if targets.is_empty() {
            targets.extend(configured.iter().flat_map(Setting::words));
        }
        let program =
            |variable, key| config.variable(variable).or_else(|| config.get(&["build", key]))?.program();
        let rustc = program("RUSTC", "rustc").unwrap_or_else(|| beside_cargo("rustc"));
        let toolchain = Toolchain::probe(rustc, &targets)?;
        let target = toolchain.target.name();
        let runner = config.get(&["target", target, "runner"]);
        let linker = for_target(&config, &toolchain, "linker")?.and_then(|set| set.program());
        let user = Self {
            rustdoc: program("RUSTDOC", "rustdoc").unwrap_or_else(|| beside_cargo("rustdoc")),
            rustc_wrapper: program("RUSTC_WRAPPER", "rustc-wrapper"),
            linker: Linker::new(linker, &rustflags(&config, target)),
            runner: for_target(&config, &toolchain, "runner")?.map_or(Vec::new(), |set| set.command()),
            runner_argument_is_array: runner.filter(|set| set.is_argument).map(|set| set.item.is_array()),
            variables: variables(&config),
        };
        Ok((user, toolchain))
    }

    /// A variable as a build script would see it.
    pub(crate) fn variable(&self, name: &str) -> Option<OsString> {
        match self.variables.get(name) {
            Some((value, true)) => Some(value.clone()),
            configured => env::var_os(name).or_else(|| configured.map(|(value, _)| value.clone())),
        }
    }
}

fn variables(config: &CargoConfig) -> BTreeMap<String, (OsString, bool)> {
    let mut variables = BTreeMap::new();
    for table in config.all(&["env"]) {
        for (name, entry) in table.entries() {
            let flag = |key| entry.get(key).and_then(Item::as_bool) == Some(true);
            if let Some(value) = entry.get("value").unwrap_or(entry).as_str() {
                let value = if flag("relative") { table.base.join(value).into() } else { value.into() };
                variables.insert(name.to_owned(), (value, flag("force")));
            }
        }
    }
    variables
}

/// The setting of the target's own table, or else of the one `[target.'cfg(...)']` table that matches.
fn for_target<'a>(config: &'a CargoConfig, toolchain: &Toolchain, name: &str) -> Result<Option<Setting<'a>>> {
    let target = toolchain.target.name();
    if let Some(own) = config.get(&["target", target, name]) {
        return Ok(Some(own));
    }
    let tables = config.all(&["target"]);
    let keys: BTreeSet<&str> = tables.iter().flat_map(Setting::entries).map(|(key, _)| key).collect();
    let conditional = keys.into_iter().filter(|key| key.starts_with("cfg("));
    let mut found: Vec<(&str, Setting<'_>)> =
        conditional.filter_map(|key| Some((key, config.get(&["target", key, name])?))).collect();
    if found.is_empty() {
        return Ok(None);
    }
    let mut rustc = Command::new(&toolchain.rustc);
    let printed = output_of(rustc.args(["--print=cfg", "--target", target]).args(rustflags(config, target)))?;
    let holding: Vec<Cfg> = printed.lines().filter_map(|line| line.parse().ok()).collect();
    found.retain(|(key, _)| CfgExpr::matches_key(key, &holding));
    let keys: Vec<&str> = found.iter().map(|(key, _)| *key).collect();
    ensure!(keys.len() < 2, "cargo's configuration has several {name}s for {target}: {}", keys.join(", "));
    Ok(found.pop().map(|(_, setting)| setting))
}

/// Returns the user's flags. As in cargo, the first source that is set replaces the others.
fn rustflags(config: &CargoConfig, target: &str) -> Vec<String> {
    if let Ok(encoded) = env::var("CARGO_ENCODED_RUSTFLAGS") {
        return encoded.split_terminator('\x1f').map(str::to_owned).collect();
    }
    let sources = [
        Vec::from_iter(config.variable("RUSTFLAGS")),
        config.all(&["target", target, "rustflags"]),
        config.all(&["build", "rustflags"]),
    ];
    let chosen = sources.iter().find(|settings| !settings.is_empty());
    chosen.into_iter().flatten().flat_map(Setting::words).map(str::to_owned).collect()
}

/// The program beside cargo is of the same toolchain, and starts faster than rustup's proxy.
fn beside_cargo(name: &str) -> PathBuf {
    let sibling = Path::new(&super::toolchain::cargo()).with_file_name(name);
    if sibling.is_absolute() && sibling.is_file() { sibling } else { name.into() }
}
