//! Runs cargo with the shim in place, and reads what the shim recorded.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use cargo_metadata::{Artifact, BuildScript, Message};
use kcsan_instrument::protocol::{self, Entries, key, role};

use super::environment::Overrides;
use super::program::Program;
use super::toolchain::{self, Toolchain};
use super::tools::Tools;
use super::unhooked;
use super::user_config::UserConfig;
use crate::base::interrupt;
use crate::config::project::{Project, package_name};
use crate::run::Launch;

pub(crate) struct Built {
    pub(crate) programs: Vec<Program>,
    pub(crate) artifacts: Vec<Artifact>,
    /// The objects and libraries that were linked in without hooks.
    pub(crate) unhooked: Vec<String>,
}

pub(crate) struct Builder<'a> {
    pub(super) project: &'a Project,
    pub(super) toolchain: Toolchain,
    pub(super) user: UserConfig,
    pub(super) tools: Tools,
    pub(super) variables: Vec<(String, OsString)>,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(project: &'a Project) -> Result<Self> {
        let (user, toolchain) = UserConfig::load(&project.arguments)?;
        let packages = project.uninstrumented_packages();
        let tools =
            Tools::prepare(&project.output, &toolchain, &user, (&packages, &project.uninstrumented_paths()))?;
        let mut variables = tools.variables()?;
        variables.push(("CARGO_BUILD_BUILD_DIR".into(), project.output.clone().into()));
        variables.extend(packages.iter().map(|name| (protocol::opt_out_variable(name), "1".into())));
        Ok(Self { project, toolchain, user, tools, variables })
    }

    /// Runs `cargo test`, `cargo run` or `cargo build`. Returns `None` if that fails.
    pub(crate) fn cargo(
        &self,
        subcommand: &str,
        filter: Option<&str>,
        trailing: &[OsString],
    ) -> Result<Option<Built>> {
        let records = tempfile::tempdir_in(&self.project.output)?;
        let arguments = &self.project.arguments;
        let formats: Vec<&str> =
            arguments.values("--message-format").flat_map(|list| list.split(',')).collect();
        let wants_json = formats.iter().any(|format| format.starts_with("json"));
        let format = match formats[..] {
            _ if wants_json => formats.join(","),
            ["short"] => "json-render-diagnostics,json-diagnostic-short".into(),
            _ => "json-render-diagnostics".into(),
        };
        let mut cargo = Command::new(toolchain::cargo());
        cargo.arg(subcommand).args(self.cargo_arguments(&[role::RUNNER.into()]));
        cargo.args(["--message-format", &format]);
        cargo.args(filter);
        if !trailing.is_empty() {
            cargo.arg("--").args(trailing);
        }
        cargo
            .envs(self.variables.iter().map(|(name, value)| (name, value)))
            .env(protocol::RECORD_VARIABLE, records.path());
        let Some((artifacts, mut scripts)) = collect_artifacts(cargo, wants_json)? else { return Ok(None) };
        // The summary names an opted-out package as a whole, so its objects are left out here.
        let opted_out = self.project.uninstrumented_packages();
        scripts.retain(|script| {
            script.out_dir.starts_with(self.project.output.join(self.toolchain.target.name()))
                && !opted_out.iter().any(|name| *name == package_name(&script.package_id))
        });
        let unhooked = unhooked::names(&scripts, &artifacts);
        let programs = self
            .read_records(records.path())?
            .into_iter()
            .map(|record| Program::new(self.project, record, &artifacts, subcommand));
        Ok(Some(Built { programs: programs.collect::<Result<_>>()?, artifacts, unhooked }))
    }

    /// The user's arguments, with our target, directory and runner.
    pub(super) fn cargo_arguments(&self, runner: &[String]) -> Vec<String> {
        let (output, target) = (self.project.output.to_string_lossy(), self.toolchain.target);
        let mut words = self.project.arguments.without(&["--target", "--target-dir", "--message-format"]);
        words.extend([format!("--target={target}"), format!("--target-dir={output}")]);
        // The last `--config` wins, over the user's and over the environment.
        words.push(format!("--config=build.build-dir={}", toml_edit::Value::from(output.as_ref())));
        if let Some(is_array) = self.user.runner_argument_is_array {
            let runner = if is_array { format!("{runner:?}") } else { format!("{:?}", runner.join(" ")) };
            words.push(format!("--config=target.{target}.runner={runner}"));
        }
        words
    }

    /// Returns each recorded call in order, and whether it went to rustdoc.
    pub(super) fn read_records(&self, directory: &Path) -> Result<Vec<(Launch, bool)>> {
        let mut files =
            fs_err::read_dir(directory)?.map(|file| Ok(file?.path())).collect::<Result<Vec<_>>>()?;
        files.sort_unstable();
        let read = |file: &PathBuf| {
            let entries = Entries::from_bytes(&fs_err::read(file)?);
            let words = |key| entries.all(key).map(OsString::from).collect::<Vec<_>>();
            let variables = words(key::VARIABLE);
            let mut launch = Launch {
                runner: self.user.runner.clone(),
                executable: self.user.rustdoc.clone(),
                arguments: words(key::ARGUMENT),
                directory: words(key::DIRECTORY).pop().context("a damaged record")?.into(),
                variables: variables.chunks_exact(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect(),
            };
            self.overrides().undo(&mut launch.variables);
            let is_rustdoc = words(key::ROLE) == [role::RUSTDOC];
            if !is_rustdoc {
                launch.executable = launch.directory.join(launch.arguments.remove(0));
            }
            Ok((launch, is_rustdoc))
        };
        files.iter().map(read).collect()
    }

    pub(super) fn overrides(&self) -> Overrides {
        Overrides::new(&self.variables, &self.user)
    }
}

/// The toolchain that a build in this directory with these arguments would use, if we support it.
pub fn describe_toolchain(cargo_arguments: &[String]) -> Result<String> {
    let (_, toolchain) = UserConfig::load(&crate::config::CargoArgs(cargo_arguments.into()))?;
    Ok(format!("Rust {} for {}", toolchain.version, toolchain.target))
}

fn collect_artifacts(mut cargo: Command, echo: bool) -> Result<Option<(Vec<Artifact>, Vec<BuildScript>)>> {
    let mut child = cargo.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot run cargo")?;
    let _forwarded = interrupt::forward_to(child.id());
    let (mut artifacts, mut scripts) = (Vec::new(), Vec::new());
    for line in BufReader::new(child.stdout.take().context("it was piped")?).split(b'\n') {
        let line = line?;
        match serde_json::from_slice(&line) {
            Ok(Message::CompilerArtifact(artifact)) => artifacts.push(artifact),
            Ok(Message::BuildScriptExecuted(script)) => scripts.push(script),
            _ => {}
        }
        if echo {
            // A closed pipe must not fail the build.
            _ = std::io::stdout().write_all(&[&line[..], b"\n"].concat());
        }
    }
    Ok(child.wait()?.success().then_some((artifacts, scripts)))
}
