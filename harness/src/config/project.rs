//! The workspace under test, and what its manifests ask of us.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use cargo_metadata::{Artifact, MetadataCommand, Package, PackageId};
use kcsan_presets::{Config, DEFAULT_PRESET, Layers, suggestion};
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use crate::config::CargoArgs;
use crate::config::filter::{Filter, SourceTree};
use crate::config::metadata::{Metadata, Placed};
use crate::config::near_miss::{self, canonical};

/// These allocators race with themselves by design, and every allocation would pay for their hooks.
const ALLOCATORS: [&str; 9] = [
    "mimalloc",
    "libmimalloc-sys",
    "jemallocator",
    "jemalloc-sys",
    "tikv-jemallocator",
    "tikv-jemalloc-sys",
    "snmalloc-rs",
    "snmalloc-sys",
    "rpmalloc-sys",
];

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Project {
    pub(crate) arguments: CargoArgs,
    pub(crate) root: PathBuf,
    /// `target/kcsan`, unless another checkout has taken that.
    pub(crate) output: PathBuf,
    members: Vec<Package>,
    /// The workspace's table, then the members', each with whether this invocation selects it.
    tables: Vec<(Metadata, bool)>,
}

impl Project {
    pub(crate) fn locate(arguments: CargoArgs) -> Result<Self> {
        let workspace =
            MetadataCommand::new().no_deps().other_options(arguments.for_metadata()).exec().map_err(
                |error| match error {
                    cargo_metadata::Error::CargoMetadata { stderr } => {
                        anyhow!("{}", stderr.trim().trim_start_matches("error: "))
                    }
                    other => anyhow!(other).context("cannot run cargo"),
                },
            )?;
        let root = fs_err::canonicalize(&workspace.workspace_root)?;
        let mut tables = vec![(Metadata::read(&root.join("Cargo.toml"), "workspace")?, true)];
        let named = arguments.packages();
        for package in &workspace.packages {
            let is_it =
                |spec: &str| WildMatch::new(spec.split('@').next().unwrap_or(spec)).matches(&package.name);
            let selected = match named.is_empty() {
                _ if arguments.has("--workspace") => !arguments.values("--exclude").any(is_it),
                true => workspace.workspace_default_members.contains(&package.id),
                false => named.iter().any(|spec| is_it(spec)),
            };
            tables.push((Metadata::read(package.manifest_path.as_ref(), "package")?, selected));
        }
        let target = arguments
            .values("--target-dir")
            .last()
            .map_or(Ok(workspace.target_directory.into()), std::path::absolute)?;
        let output = super::output::locate(&root, &target);
        Ok(Self { arguments, root, output, members: workspace.packages, tables })
    }

    /// Reserves the output directory for this checkout, before a build.
    pub(crate) fn claim_output(self) -> Result<Self> {
        let output = super::output::claim(&self.root, self.output.parent().unwrap_or(&self.output))?;
        Ok(Self { output, ..self })
    }

    /// Returns an empty project, for `config` outside a workspace.
    pub(crate) fn absent() -> Self {
        let (root, output) = Default::default();
        Self {
            arguments: CargoArgs::default(),
            root,
            output,
            members: Vec::new(),
            tables: vec![(Metadata::default(), true)],
        }
    }

    fn selected(&self) -> impl Iterator<Item = &Metadata> {
        self.tables.iter().filter(|(_, selected)| *selected).map(|(table, _)| table)
    }

    /// Also returns the directory that a preset file's path is relative to.
    pub(crate) fn configured_preset(&self) -> Option<(&Placed, &PathBuf)> {
        self.selected().filter_map(|table| Some((table.preset.as_ref()?, &table.directory))).last()
    }

    /// Later sources win: the preset, the manifests, `KCSAN_OPTIONS`, `assignments`.
    pub(crate) fn config(&self, preset: Option<&str>, assignments: &[String]) -> Result<Config> {
        self.ensure_packages_agree(preset.is_none())?;
        let mut layers = match (preset, self.configured_preset()) {
            (None, Some((Placed { value, origin }, directory))) => {
                Layers::preset(value, directory).context(origin.clone())?
            }
            _ => Layers::preset(preset.unwrap_or(DEFAULT_PRESET), Path::new(""))?,
        };
        for (name, Placed { value, origin }) in self.selected().flat_map(|table| &table.options) {
            layers.set(name, value, origin)?;
        }
        layers.environment()?;
        assignments.iter().try_for_each(|assignment| layers.assign(assignment, "--set"))?;
        Ok(layers.resolve()?)
    }

    /// One invocation has one configuration, and only the root package may impose its own on others.
    fn ensure_packages_agree(&self, on_preset: bool) -> Result<()> {
        const ADVICE: &str = "move it to `[workspace.metadata.kcsan]`, or test these packages one at a time";
        let is_root = |table: &Metadata| table.directory.canonicalize().is_ok_and(|path| path == self.root);
        let setting_of = |table: &Metadata, name: &str| {
            table
                .settings()
                .filter(|(known, _)| *known == name)
                .last()
                .map(|(_, placed)| placed.value.clone())
        };
        let inherited = |name: &str| {
            self.selected().filter(|table| is_root(table)).filter_map(|table| setting_of(table, name)).last()
        };
        for table in self.selected().filter(|table| !is_root(table)) {
            for other in self.selected().skip(1) {
                let other_manifest = other.directory.join("Cargo.toml");
                for (name, placed) in table.settings().filter(|(name, _)| on_preset || *name != "preset") {
                    ensure!(
                        setting_of(other, name).or_else(|| inherited(name)).as_ref() == Some(&placed.value),
                        "{}: `{name}` is not the same in {}; {ADVICE}",
                        placed.origin,
                        other_manifest.display()
                    );
                }
                ensure!(
                    !table.has_whitelist() || other.has_whitelist(),
                    "{}: its whitelist would hide the races of {}; {ADVICE}",
                    table.directory.join("Cargo.toml").display(),
                    other_manifest.display()
                );
            }
        }
        Ok(())
    }

    /// Opt-outs come from every member, so that choosing other packages rebuilds nothing.
    pub(crate) fn uninstrumented_packages(&self) -> Vec<String> {
        let tables = || self.tables.iter().map(|(table, _)| table);
        let by_default =
            ALLOCATORS.into_iter().filter(|name| self.members.iter().all(|member| member.name != *name));
        let mut names: BTreeSet<&str> = by_default.collect();
        names.retain(|name| {
            !tables().any(|table| table.instrumented_packages.iter().any(|kept| canonical(kept) == *name))
        });
        names.extend(tables().flat_map(|table| &table.uninstrumented_packages).map(String::as_str));
        names.into_iter().map(str::to_owned).collect()
    }

    pub(crate) fn duration(&self) -> Option<Duration> {
        self.selected().filter_map(|table| Some(table.duration.as_ref()?.0)).last()
    }

    /// Warns of what the manifests seem to ask for and we do not do.
    pub(crate) fn warnings(&self, artifacts: &[Artifact]) -> Vec<String> {
        let mut warnings: BTreeSet<String> =
            self.selected().flat_map(|table| table.near_misses.clone()).collect();
        let known = std::cell::LazyCell::new(|| near_miss::locked_packages(&self.root));
        for (table, _) in &self.tables {
            let lists = [
                ("uninstrumented", &table.uninstrumented_packages),
                ("instrumented", &table.instrumented_packages),
            ];
            for (key, name) in lists.iter().flat_map(|(key, names)| names.iter().map(move |name| (key, name)))
            {
                let is_built = || {
                    artifacts
                        .iter()
                        .any(|built| canonical(package_name(&built.package_id)) == canonical(name))
                };
                if !known.contains(&canonical(name)) && !is_built() {
                    let (manifest, advice) = (
                        table.directory.join("Cargo.toml"),
                        suggestion(name, known.iter().map(String::as_str)),
                    );
                    warnings.insert(format!(
                        "{}: `{name}` in `{key}-packages` matches no package{advice}",
                        manifest.display()
                    ));
                }
            }
        }
        warnings.into_iter().collect()
    }

    pub(crate) fn uninstrumented_paths(&self) -> Vec<PathBuf> {
        self.tables.iter().flat_map(|(table, _)| table.uninstrumented_paths.clone()).collect()
    }

    pub(crate) fn manifest_of(&self, id: &PackageId) -> Option<&Path> {
        self.members.iter().find(|member| member.id == *id).map(|member| member.manifest_path.as_ref())
    }

    /// The directory of each member, relative to the root, and whether this invocation selects it.
    pub(crate) fn member_directories(&self) -> Vec<(PathBuf, bool)> {
        let relative = |table: &Metadata| {
            let directory = table.directory.canonicalize().unwrap_or_else(|_| table.directory.clone());
            directory.strip_prefix(&self.root).map_or(directory.clone(), Path::to_owned)
        };
        self.tables.iter().skip(1).map(|(table, selected)| (relative(table), *selected)).collect()
    }

    pub(crate) fn filter(&self, artifacts: &[Artifact]) -> Filter {
        let (uninstrumented, paths) = (self.uninstrumented_packages(), self.uninstrumented_paths());
        let packages: BTreeSet<_> = artifacts
            .iter()
            .filter_map(|built| Some((built.manifest_path.parent()?, package_name(&built.package_id))))
            .collect();
        let packages = packages.into_iter().map(|(directory, name)| SourceTree {
            path: directory.canonicalize().unwrap_or_else(|_| directory.into()),
            opted_out_as: uninstrumented
                .iter()
                .find(|&opted_out| canonical(opted_out) == canonical(name))
                .cloned(),
        });
        let mut source_trees: Vec<SourceTree> =
            packages.filter(|package| !paths.iter().any(|path| package.path.starts_with(path))).collect();
        source_trees.extend(paths.into_iter().map(|path| {
            let name = path.strip_prefix(&self.root).unwrap_or(&path).display().to_string();
            SourceTree { path, opted_out_as: Some(name) }
        }));
        Filter {
            root: self.root.clone(),
            rules: self.selected().flat_map(|table| table.rules.clone()).collect(),
            source_trees,
        }
    }
}

/// An id ends in `#name@version`, or in `/name#version`.
pub(crate) fn package_name(id: &PackageId) -> &str {
    let (url, fragment) = id.repr.rsplit_once('#').unwrap_or(("", &id.repr));
    let last_segment = || url.split('?').next().unwrap_or(url).rsplit('/').next().unwrap_or(url);
    fragment.split_once('@').map_or_else(last_segment, |(name, _)| name)
}
