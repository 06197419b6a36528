//! What the command line asks of a workspace without building it.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::api::harness::Harness;
use crate::config::CargoArgs;
use crate::config::project::Project;

fn locate(harness: &Harness) -> Result<Project> {
    Project::locate(CargoArgs(harness.cargo_args.clone()))
}

/// The preset that the manifests choose: a built-in one's name, or a file's absolute path.
pub fn configured_preset(harness: &Harness) -> Result<String> {
    let project = locate(harness)?;
    let preset = project.config(None, &[])?.preset().to_owned();
    let is_built_in = kcsan_presets::PRESETS.iter().any(|(name, _)| *name == preset);
    Ok(match project.configured_preset().filter(|_| !is_built_in) {
        Some((_, directory)) => fs_err::canonicalize(directory.join(preset))?.display().to_string(),
        None => preset,
    })
}

/// Removes what was built and learned, and returns the directory if there was one.
pub fn clean(harness: &Harness) -> Result<Option<PathBuf>> {
    let output = locate(harness)?.output;
    if !output.exists() {
        return Ok(None);
    }
    // A cargo profile named `kcsan` builds into the same directory.
    ensure!(
        !output.join(".fingerprint").exists(),
        "{} holds the builds of a cargo profile too, so it was left as it is",
        output.display()
    );
    fs_err::remove_dir_all(&output)?;
    Ok(Some(output))
}
