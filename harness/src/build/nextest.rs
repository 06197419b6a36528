//! Starts cargo-nextest on what we built, with this program as its target runner.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use toml_edit::{DocumentMut, Item};

use super::builder::{Builder, Built};
use super::environment::Overrides;
use super::toolchain;
use crate::config::CargoArgs;
use crate::run::Launch;

/// Cargo's options that nextest spells otherwise.
const RENAMED: [(&str, &str); 2] = [("--profile=", "--cargo-profile="), ("--jobs=", "--build-jobs=")];

/// What the runner needs in order to start a test as nextest would have without us.
#[derive(Serialize, Deserialize)]
pub(crate) struct Launcher {
    users_runner: Vec<OsString>,
    overrides: Overrides,
}

impl Launcher {
    /// The test gets this process's directory and environment, which nextest has set.
    pub(crate) fn launch(&self, executable: &Path, arguments: Vec<OsString>) -> Result<Launch> {
        let (directory, mut variables) = (std::env::current_dir()?, std::env::vars_os().collect());
        self.overrides.undo(&mut variables);
        let (runner, executable) = (self.users_runner.clone(), directory.join(executable));
        Ok(Launch { runner, executable, arguments, directory, variables })
    }
}

impl Builder<'_> {
    /// Builds what nextest will, in order to learn what each binary is.
    pub(crate) fn build_tests(&self) -> Result<Option<Built>> {
        self.cargo("test", Some("--no-run"), &[])
    }

    /// Nextest will call this program with `runner_word` before each test's command, and with `variable` set.
    pub(crate) fn nextest(&self, runner_word: &str, variable: (&str, &Path)) -> (Command, Launcher) {
        // Unlike the program's own path, this one holds no space at which it would be split.
        let runner = [format!("/proc/{}/exe", std::process::id()), runner_word.to_owned()];
        let mut variables = self.variables.clone();
        let runner_variable = self.toolchain.target.runner_variable();
        variables.retain(|(name, _)| *name != runner_variable);
        variables
            .extend([(runner_variable, runner.join(" ").into()), (variable.0.into(), variable.1.into())]);

        let respell = |word: String| {
            let renamed =
                RENAMED.iter().find_map(|(old, new)| Some(format!("{new}{}", word.strip_prefix(old)?)));
            renamed.unwrap_or(word)
        };
        let mut nextest = Command::new(toolchain::cargo());
        nextest.args(["nextest", "run"]).envs(variables.iter().cloned());
        nextest.args(self.cargo_arguments(&runner).into_iter().map(respell));
        let overrides = Overrides::new(&variables, &self.user);
        (nextest, Launcher { users_runner: self.user.runner.clone(), overrides })
    }
}

/// Fails unless nextest is installed, and will leave every test to its runner.
pub(crate) fn check_nextest(root: &Path, arguments: &CargoArgs) -> Result<()> {
    toolchain::output_of(Command::new(toolchain::cargo()).args(["nextest", "--version"]))
        .ok()
        .context("cargo-nextest is not installed; run `cargo install --locked cargo-nextest`")?;
    let own =
        arguments.values("--config-file").last().map_or(root.join(".config/nextest.toml"), PathBuf::from);
    let of_tools =
        arguments.values("--tool-config-file").filter_map(|value| Some(value.split_once(':')?.1.into()));
    for file in of_tools.chain([own]) {
        // Nextest itself refuses a file that it cannot read.
        let document = std::fs::read_to_string(&file).ok().and_then(|text| text.parse::<DocumentMut>().ok());
        let wrappers =
            document.as_ref().and_then(|document| document.get("scripts")?.get("wrapper")?.as_table_like());
        for (name, wrapper) in wrappers.into_iter().flat_map(|table| table.iter()) {
            ensure!(
                wrapper.get("target-runner").and_then(Item::as_str).is_some_and(|mode| mode != "ignore"),
                "{}: the wrapper script `{name}` would run tests without the detector; \
                 set its `target-runner` to \"within-wrapper\" or \"around-wrapper\"",
                file.display()
            );
        }
    }
    Ok(())
}
