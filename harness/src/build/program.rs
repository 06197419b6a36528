//! What cargo would have run, and which of its targets that is.

use std::path::Path;

use anyhow::{Context, Result};
use cargo_metadata::Artifact;
use toml_edit::{DocumentMut, Item};

use crate::config::project::Project;
use crate::run::Launch;

/// Something that cargo would have run.
pub(crate) struct Program {
    /// An id looks like `my-crate::test/stress`.
    pub(crate) id: String,
    pub(crate) launch: Launch,
    pub(crate) kind: ProgramKind,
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

impl Program {
    pub(crate) fn new(
        project: &Project,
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
        let manifest = project.manifest_of(&artifact.package_id);
        let libtest =
            subcommand == "test" && manifest.is_none_or(|manifest| has_harness(manifest, kind, name));
        Ok(Program {
            id: format!("{package}::{kind}/{name}"),
            launch,
            kind: if libtest { ProgramKind::Libtest } else { ProgramKind::Whole(name.clone()) },
            selection,
        })
    }
}

/// This reads the manifest, since cargo's metadata does not show `harness = false`.
fn has_harness(manifest: &Path, kind: &str, name: &str) -> bool {
    let document = std::fs::read_to_string(manifest).ok().and_then(|text| text.parse::<DocumentMut>().ok());
    let Some(section) = document.as_ref().and_then(|document| document.get(kind)) else { return true };
    let mut targets = (0..).map_while(|index: usize| section.get(index));
    let target =
        targets.find(|target| target.get("name").and_then(Item::as_str) == Some(name)).unwrap_or(section);
    target.get("harness").and_then(Item::as_bool).unwrap_or(true)
}
