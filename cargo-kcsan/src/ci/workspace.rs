//! The workspace that a workflow tests.

use std::path::Path;

use anyhow::{Context, Result};
use cargo_metadata::{Metadata, MetadataCommand};
use kcsan_harness::__cli::configured_preset;
use kcsan_harness::Harness;

pub(super) fn read(manifest_path: Option<&Path>) -> Result<Metadata> {
    let mut command = MetadataCommand::new();
    if let Some(path) = manifest_path {
        command.manifest_path(path);
    }
    command.no_deps().exec().context("cannot read the cargo workspace")
}

/// The preset that the manifests choose, or the default where there is none. A file's path starts at `base`.
pub(super) fn preset(manifest_path: Option<&Path>, base: &Path) -> Result<String> {
    let has_manifest = |directory: &Path| directory.join("Cargo.toml").is_file();
    if manifest_path.is_none() && !std::env::current_dir()?.ancestors().any(has_manifest) {
        return Ok(kcsan_presets::DEFAULT_PRESET.into());
    }
    let harness = manifest_path.into_iter().fold(Harness::new(), Harness::manifest_path);
    let preset = configured_preset(&harness.cargo_args(["--workspace"]))?;
    let relative = Path::new(&preset).strip_prefix(fs_err::canonicalize(base)?);
    Ok(relative.map_or(preset.clone(), |path| path.display().to_string()))
}
