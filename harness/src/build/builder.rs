//! Runs cargo with the shim in place, and reads what the shim recorded.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use cargo_metadata::{Artifact, Message};
use toml_edit::{DocumentMut, Item};

use super::protocol::{self, Entries, key, role};
use super::toolchain::{self, TARGET, Toolchain};
use super::tools::Tools;
use super::user_config::UserConfig;
use crate::base::interrupt;
use crate::config::project::Project;
use crate::run::Launch;

/// Something that cargo would have run.
pub(crate) struct Program {
    /// As in `my-crate::test/stress`.
    pub(crate) id: String,
    pub(crate) launch: Launch,
    pub(crate) kind: ProgramKind,
    pub(crate) optimised: bool,
    /// The cargo arguments that select it alone.
    pub(crate) selection: Vec<String>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum ProgramKind {
    Libtest,
    /// A binary, an example, or a test with `harness = false`, and its target's name.
    Whole(String),
    Rustdoc,
}

pub(crate) struct Built {
    pub(crate) programs: Vec<Program>,
    pub(crate) artifacts: Vec<Artifact>,
}

pub(crate) struct Builder<'a> {
    project: &'a Project,
    pub(super) toolchain: Toolchain,
    user: UserConfig,
    pub(super) tools: Tools,
    pub(super) variables: Vec<(String, OsString)>,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(project: &'a Project) -> Result<Self> {
        let user = UserConfig::load(&project.arguments)?;
        let toolchain = Toolchain::probe(user.rustc.clone())?;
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
        cargo.arg(subcommand).args(arguments.without(&["--target", "--target-dir", "--message-format"]));
        cargo
            .args(["--target", TARGET, "--message-format", &format, "--target-dir"])
            .arg(&self.project.output);
        // The last `--config` wins, over the user's and over the environment.
        let directory = toml_edit::Value::from(self.project.output.to_string_lossy().as_ref());
        cargo.arg(format!("--config=build.build-dir={directory}"));
        if let Some(is_array) = self.user.runner_argument_is_array {
            let runner =
                if is_array { format!("[{:?}]", role::RUNNER) } else { format!("{:?}", role::RUNNER) };
            cargo.arg(format!("--config=target.{TARGET}.runner={runner}"));
        }
        cargo.args(filter);
        if !trailing.is_empty() {
            cargo.arg("--").args(trailing);
        }
        cargo
            .envs(self.variables.iter().map(|(name, value)| (name, value)))
            .env(protocol::RECORD_VARIABLE, records.path());
        let Some(artifacts) = collect_artifacts(cargo, wants_json)? else { return Ok(None) };
        let programs = self
            .read_records(records.path())?
            .into_iter()
            .map(|record| self.program(record, &artifacts, subcommand));
        Ok(Some(Built { programs: programs.collect::<Result<_>>()?, artifacts }))
    }

    /// Each recorded call in order, and whether it went to rustdoc.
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
            self.restore(&mut launch.variables);
            let is_rustdoc = words(key::ROLE) == [role::RUSTDOC];
            if !is_rustdoc {
                launch.executable = launch.directory.join(launch.arguments.remove(0));
            }
            Ok((launch, is_rustdoc))
        };
        files.iter().map(read).collect()
    }

    /// Takes out of a test's environment what we put into cargo's.
    fn restore(&self, variables: &mut BTreeMap<OsString, OsString>) {
        for (name, ours) in &self.variables {
            if variables.get(std::ffi::OsStr::new(name)) == Some(ours) {
                match self.user.variable(name) {
                    Some(original) => variables.insert(name.into(), original),
                    None => variables.remove(std::ffi::OsStr::new(name)),
                };
            }
        }
        variables.remove(std::ffi::OsStr::new(protocol::RECORD_VARIABLE));
    }

    fn program(
        &self,
        (launch, is_rustdoc): (Launch, bool),
        artifacts: &[Artifact],
        subcommand: &str,
    ) -> Result<Program> {
        let package =
            launch.variables.get(std::ffi::OsStr::new("CARGO_PKG_NAME")).cloned().unwrap_or_default();
        let package = package.to_string_lossy();
        let mut selection = vec![format!("--package={package}")];
        if is_rustdoc {
            selection.push("--doc".into());
            return Ok(Program {
                id: format!("{package}::doc"),
                launch,
                kind: ProgramKind::Rustdoc,
                optimised: false,
                selection,
            });
        }
        let path = fs_err::canonicalize(&launch.executable)?;
        let is_ours = |artifact: &&Artifact| {
            artifact
                .executable
                .as_ref()
                .is_some_and(|built| built.canonicalize().is_ok_and(|built| built == path))
        };
        let artifact = artifacts
            .iter()
            .find(is_ours)
            .with_context(|| format!("cargo did not say what {} is", path.display()))?;
        let (target, name) = (&artifact.target, &artifact.target.name);
        let kinds = [
            ("bin", target.is_bin()),
            ("test", target.is_test()),
            ("bench", target.is_bench()),
            ("example", target.is_example()),
        ];
        let kind = kinds.iter().find(|(_, is)| *is).map_or("lib", |(kind, _)| kind);
        selection.push(if kind == "lib" { "--lib".into() } else { format!("--{kind}={name}") });
        let manifest = self.project.manifest_of(&artifact.package_id);
        let libtest =
            subcommand == "test" && manifest.is_none_or(|manifest| has_harness(manifest, kind, name));
        Ok(Program {
            id: format!("{package}::{kind}/{name}"),
            launch,
            kind: if libtest { ProgramKind::Libtest } else { ProgramKind::Whole(name.clone()) },
            optimised: artifact.profile.opt_level != "0",
            selection,
        })
    }
}

/// The toolchain that a build in this directory would use, if we support it.
pub fn describe_toolchain() -> Result<String> {
    let user = UserConfig::load(&crate::config::CargoArgs::default())?;
    Ok(format!("Rust {} for {TARGET}", Toolchain::probe(user.rustc)?.version))
}

fn collect_artifacts(mut cargo: Command, echo: bool) -> Result<Option<Vec<Artifact>>> {
    let mut child = cargo.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot run cargo")?;
    let _forwarded = interrupt::forward_to(child.id());
    let mut artifacts = Vec::new();
    for line in BufReader::new(child.stdout.take().context("it was piped")?).split(b'\n') {
        let line = line?;
        if let Ok(Message::CompilerArtifact(artifact)) = serde_json::from_slice(&line) {
            artifacts.push(artifact);
        }
        if echo {
            // A reader that has seen enough must not fail the build.
            _ = std::io::stdout().write_all(&[&line[..], b"\n"].concat());
        }
    }
    Ok(child.wait()?.success().then_some(artifacts))
}

/// Cargo's metadata does not tell of `harness = false`.
fn has_harness(manifest: &Path, kind: &str, name: &str) -> bool {
    let document = std::fs::read_to_string(manifest).ok().and_then(|text| text.parse::<DocumentMut>().ok());
    let Some(section) = document.as_ref().and_then(|document| document.get(kind)) else { return true };
    let mut targets = (0..).map_while(|index: usize| section.get(index));
    let target =
        targets.find(|target| target.get("name").and_then(Item::as_str) == Some(name)).unwrap_or(section);
    target.get("harness").and_then(Item::as_bool).unwrap_or(true)
}
