//! Splits a run into jobs: presets by shards, and by packages and runners if asked.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::workspace;
use crate::output::Stream;

/// GitHub refuses a larger matrix, and an empty one.
const MAX_JOBS: usize = 256;
/// A job's name must fit in a file name and a cache key, with room to spare.
const MAX_NAME_CHARS: usize = 100;

#[derive(Debug, clap::Args)]
pub(super) struct MatrixArgs {
    /// The presets to run, separated by commas [default: the one in Cargo.toml, or strict]
    #[arg(long = "preset", value_name = "NAME|FILE", value_delimiter = ',')]
    presets: Vec<String>,
    /// How many jobs share the tests of each preset and package
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    pub shards: u32,
    /// Give each package of the workspace its own jobs
    #[arg(long)]
    pub by_package: bool,
    /// Run every job on each of these GitHub runners, as in `ubuntu-latest,ubuntu-24.04-arm`
    #[arg(long = "runner", value_name = "LABEL", value_delimiter = ',')]
    runners: Vec<String>,
    /// Path to Cargo.toml
    #[arg(long, value_name = "PATH")]
    pub manifest_path: Option<PathBuf>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Matrix {
    pub include: Vec<Job>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Job {
    /// The name is unique, and can name a file, an artifact and a cache.
    pub name: String,
    preset: String,
    partition: String,
    /// The packages, separated by spaces. If there are none, cargo chooses.
    packages: String,
    /// If no runner is given, the workflow chooses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    runner: Option<String>,
}

impl MatrixArgs {
    pub fn run(self) -> Result<()> {
        let mut packages = Vec::new();
        if self.by_package {
            let workspace = workspace::read(self.manifest_path.as_deref())?;
            packages.extend(workspace.workspace_packages().iter().map(|package| package.name.to_string()));
            packages.sort_unstable();
        }
        let presets = self.presets(&std::env::current_dir()?)?;
        let presets: Vec<&str> = presets.iter().map(String::as_str).collect();
        let runners = self.runners(presets.len())?;
        let matrix = Matrix::new(&presets, &runners, &packages, self.shards as usize);
        let wanted = presets.len() * runners.len().max(1) * packages.len().max(1) * self.shards as usize;
        if wanted > MAX_JOBS {
            let jobs = matrix.include.len();
            eprintln!("note: GitHub allows {MAX_JOBS} jobs, so {jobs} do the work of {wanted}");
        }
        Ok(Stream::Stdout.write(&format!("{}\n", serde_json::to_string(&matrix)?))?)
    }

    /// Returns at least one preset, without duplicates. A file's path starts at `base`, where the jobs run.
    pub fn presets(&self, base: &Path) -> Result<Vec<String>> {
        if self.presets.is_empty() {
            return Ok(vec![workspace::preset(self.manifest_path.as_deref(), base)?]);
        }
        let presets = each_once(&self.presets);
        ensure!((1..=MAX_JOBS).contains(&presets.len()), "--preset must name 1 to {MAX_JOBS} presets");
        Ok(presets.into_iter().map(str::to_owned).collect())
    }

    /// Returns the runners without duplicates. Each of them needs a job for each preset.
    pub fn runners(&self, presets: usize) -> Result<Vec<&str>> {
        let (runners, most) = (each_once(&self.runners), MAX_JOBS / presets);
        ensure!(
            self.runners.is_empty() || (1..=most).contains(&runners.len()),
            "--runner must name 1 to {most} runners"
        );
        Ok(runners)
    }
}

fn each_once(names: &[String]) -> Vec<&str> {
    let mut seen = BTreeSet::new();
    names.iter().map(|name| name.trim()).filter(|&name| !name.is_empty() && seen.insert(name)).collect()
}

impl Matrix {
    /// To stay within the limit it uses fewer shards, and then lets packages share a job.
    fn new(presets: &[&str], runners: &[&str], packages: &[String], shards: usize) -> Self {
        let runners =
            if runners.is_empty() { vec![None] } else { runners.iter().copied().map(Some).collect() };
        let jobs_per_preset = MAX_JOBS / (presets.len() * runners.len());
        let groups: Vec<&[String]> = match packages.len().div_ceil(jobs_per_preset) {
            0 => vec![&[]],
            size => packages.chunks(size).collect(),
        };
        let shards = shards.min(jobs_per_preset / groups.len());
        let mut matrix = Self { include: Vec::new() };
        for runner in runners {
            for preset in presets {
                for group in &groups {
                    (1..=shards).for_each(|shard| matrix.push(preset, runner, group, shard, shards));
                }
            }
        }
        matrix
    }

    fn push(&mut self, preset: &str, runner: Option<&str>, packages: &[String], shard: usize, shards: usize) {
        let parts = [Some(preset), packages.first().map(String::as_str), runner];
        let subject = Vec::from_iter(parts.into_iter().flatten()).join("-");
        let plain = |character: char| if character.is_ascii_alphanumeric() { character } else { '-' };
        let subject: String = subject.chars().map(plain).take(MAX_NAME_CHARS).collect();
        let mut name = format!("{}-{shard}-of-{shards}", subject.trim_start_matches('-'));
        if self.include.iter().any(|job| job.name.eq_ignore_ascii_case(&name)) {
            name = format!("{name}_{}", self.include.len());
        }
        let partition = format!("hash:{shard}/{shards}");
        let (packages, runner) = (packages.join(" "), runner.map(str::to_owned));
        self.include.push(Job { name, preset: preset.into(), partition, packages, runner });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ci::parse;

    #[test]
    fn prints_what_from_json_takes() {
        assert_eq!(
            serde_json::to_string(&Matrix::new(&["strict"], &[], &[], 1)).unwrap(),
            r#"{"include":[{"name":"strict-1-of-1","preset":"strict","partition":"hash:1/1","packages":""}]}"#
        );
    }

    #[test]
    fn every_size_fits_and_covers_each_package_once() {
        let presets = ["strict", "ci/a.config", "ci-a.config"];
        for (count, shards) in [(0, 4), (0, 1000), (1, 1), (40, 4), (85, 2), (86, 2), (700, 3)] {
            let packages: Vec<String> = (0..count).map(|index| format!("p{index}")).collect();
            let jobs = Matrix::new(&presets, &[], &packages, shards).include;
            assert!((1..=MAX_JOBS).contains(&jobs.len()));
            assert_eq!(jobs.iter().map(|job| &job.name).collect::<BTreeSet<_>>().len(), jobs.len());
            for preset in presets {
                let first_shards =
                    jobs.iter().filter(|job| job.preset == preset && job.partition.starts_with("hash:1/"));
                assert_eq!(
                    first_shards.flat_map(|job| job.packages.split_whitespace()).collect::<Vec<_>>(),
                    packages
                );
            }
        }
    }

    #[test]
    fn each_runner_gets_every_shard_within_the_limit() {
        let args: MatrixArgs = parse(&["--runner", "ubuntu-latest, ubuntu-24.04-arm,ubuntu-latest"]).unwrap();
        let jobs = Matrix::new(&["strict"], &args.runners(1).unwrap(), &[], 200).include;
        let (first, last) = (&jobs[0], &jobs[MAX_JOBS - 1]);
        assert_eq!((jobs.len(), first.runner.as_deref()), (MAX_JOBS, Some("ubuntu-latest")));
        assert_eq!(last.runner.as_deref(), Some("ubuntu-24.04-arm"));
        assert_eq!(last.name, "strict-ubuntu-24-04-arm-128-of-128");
        assert!(args.runners(MAX_JOBS).is_err());
        assert!(parse::<MatrixArgs>(&["--runner", " "]).unwrap().runners(1).is_err());
    }

    #[test]
    fn presets_are_tidied_and_an_empty_matrix_is_refused() {
        let args: MatrixArgs = parse(&["--preset", "strict, kernel,", "--preset", "strict"]).unwrap();
        assert_eq!(args.presets(Path::new("")).unwrap(), ["strict", "kernel"]);
        assert!(parse::<MatrixArgs>(&["--preset", " "]).unwrap().presets(Path::new("")).is_err());
        assert!(parse::<MatrixArgs>(&["--shards", "0"]).is_err());
    }
}
