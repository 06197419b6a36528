//! The list of crates, and their sources.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cargo_metadata::MetadataCommand;
use kcsan_tests::copy_sources;
use serde::Deserialize;

/// An entry of `suites.toml`, which explains the fields.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Suite {
    pub name: String,
    pub version: String,
    #[serde(default)]
    options: Vec<String>,
    #[serde(default)]
    skip: Vec<String>,
    #[serde(default)]
    doctests: bool,
    #[serde(default)]
    pub release: bool,
    #[serde(default)]
    pub races_in: Vec<String>,
}

pub fn all() -> Result<Vec<Suite>> {
    #[derive(Deserialize)]
    struct List {
        suites: Vec<Suite>,
    }
    Ok(toml::from_str::<List>(include_str!("suites.toml")).context("suites.toml is wrong")?.suites)
}

impl Suite {
    /// What follows `cargo test`.
    pub fn arguments(&self, has_doctests: bool) -> Vec<String> {
        let names_targets = self.options.iter().any(|option| option.starts_with("--test"));
        let targets = (!has_doctests && !self.doctests && !names_targets).then(|| "--tests".to_owned());
        let skips = self.skip.iter().flat_map(|name| ["--skip".to_owned(), name.clone()]);
        self.options.iter().cloned().chain(targets).chain(["--".to_owned()]).chain(skips).collect()
    }

    /// Has cargo download the crate, and copies it to where it can be built.
    pub fn fetch(&self, root: &Path) -> Result<PathBuf> {
        let Self { name, version, .. } = self;
        let directory = root.join(format!("{name}-{version}"));
        if directory.join("Cargo.toml").is_file() {
            return Ok(directory);
        }
        let manifest = root.join("fetch/Cargo.toml");
        fs_err::create_dir_all(root.join("fetch"))?;
        let package = "[package]\nname = 'fetch'\n[lib]\npath = 'none.rs'\n[workspace]";
        fs_err::write(&manifest, format!("{package}\n[dependencies]\n{name} = '={version}'"))?;
        let packages = MetadataCommand::new().manifest_path(manifest).exec()?.packages;
        let is_ours = |package: &&cargo_metadata::Package| {
            package.name == *name && package.version.to_string().split('+').next() == Some(version)
        };
        let package = packages.iter().find(is_ours).context("cargo left it out")?;
        copy_sources(package.manifest_path.parent().context("it has a directory")?.as_ref(), &directory)?;
        // As for a user of the crate, dependencies resolve to what the registry has now, and the toolchain is theirs.
        for pin in ["Cargo.lock", "rust-toolchain", "rust-toolchain.toml"] {
            _ = std::fs::remove_file(directory.join(pin));
        }
        drop_benchmark_dependencies(&directory.join("Cargo.toml"))?;
        Ok(directory)
    }
}

/// They take longer to build than most suites, and no test needs them.
fn drop_benchmark_dependencies(manifest: &Path) -> Result<()> {
    let mut table: toml::Table = fs_err::read_to_string(manifest)?.parse()?;
    if let Some(dependencies) = table.get_mut("dev-dependencies").and_then(toml::Value::as_table_mut) {
        dependencies.retain(|name, _| !["criterion", "divan"].contains(&name));
    }
    Ok(fs_err::write(manifest, table.to_string())?)
}
