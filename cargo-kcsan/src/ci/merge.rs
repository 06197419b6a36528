//! Gives one verdict on the results of all jobs.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kcsan_harness::{Outcome, Verdict};

use super::matrix::Matrix;
use super::workspace;
use crate::output::{OutputArgs, inert, problems};

#[derive(Debug, clap::Args)]
pub(super) struct MergeArgs {
    /// Files that `--json` wrote, or directories of them
    #[arg(value_name = "PATH", required = true)]
    results: Vec<PathBuf>,
    /// What `ci matrix` printed. Each of its jobs must have left a NAME.json
    #[arg(long, value_name = "JSON")]
    matrix: Option<String>,
    /// Path to the Cargo.toml of the workspace that was tested
    #[arg(long, value_name = "PATH")]
    manifest_path: Option<PathBuf>,
    #[command(flatten)]
    output: OutputArgs,
}

impl MergeArgs {
    pub fn run(self) -> Result<u8> {
        let outcome = self.merged()?;
        self.output.text_stream().write(&inert(&describe(&outcome)))?;
        self.output.emit(&outcome, &self.workspace_root()?)?;
        Ok(exit_code(&outcome))
    }

    fn merged(&self) -> Result<Outcome> {
        let files = self.files()?;
        if let Some(matrix) = &self.matrix {
            ensure_every_job_reported(matrix, &files)?;
        }
        Outcome::merge(files.iter().map(|file| Outcome::read_json(file)).collect::<Result<_>>()?)
    }

    fn files(&self) -> Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        for path in &self.results {
            if path.is_dir() {
                files.extend(self.results_in(path)?);
            } else {
                files.push(path.clone());
            }
        }
        files.sort_unstable();
        files.dedup();
        Ok(files)
    }

    fn results_in(&self, directory: &Path) -> Result<Vec<PathBuf>> {
        // An earlier merge into this directory would bring back races that have since been mended.
        let own = self.output.json.as_ref().and_then(|path| path.canonicalize().ok());
        let mut files = Vec::new();
        for entry in fs_err::read_dir(directory)? {
            let file = entry?.path();
            if file.extension() == Some("json".as_ref()) && Some(fs_err::canonicalize(&file)?) != own {
                files.push(file);
            }
        }
        Ok(files)
    }

    /// The workspace is needed only to place annotations, so merging also works where there is no checkout.
    fn workspace_root(&self) -> Result<PathBuf> {
        match workspace::read(self.manifest_path.as_deref()) {
            Ok(workspace) => Ok(workspace.workspace_root.into()),
            Err(_) if self.manifest_path.is_none() => Ok(env::current_dir()?),
            Err(error) => Err(error),
        }
    }
}

/// The results alone cannot show that all shards of a preset or package are missing.
fn ensure_every_job_reported(matrix: &str, files: &[PathBuf]) -> Result<()> {
    let matrix: Matrix =
        serde_json::from_str(matrix).context("--matrix is not what `cargo kcsan ci matrix` prints")?;
    let reported = |name: &str| files.iter().any(|file| file.file_stem() == Some(name.as_ref()));
    let missing: Vec<&str> =
        matrix.include.iter().map(|job| job.name.as_str()).filter(|name| !reported(name)).collect();
    ensure!(missing.is_empty(), "shards are missing: no result from {}", missing.join(", "));
    Ok(())
}

fn describe(outcome: &Outcome) -> String {
    let races = outcome.races.iter().map(|race| format!("{race}\n\n"));
    let others =
        problems(outcome).into_iter().map(|problem| format!("{}\n{}\n\n", problem.title, problem.detail));
    format!(
        "{}{}: tests: {}, new races: {}, suppressed or recorded: {}\n",
        races.chain(others).collect::<String>(),
        outcome.preset,
        outcome.tests.len(),
        outcome.races.len(),
        outcome.suppressed.len()
    )
}

fn exit_code(outcome: &Outcome) -> u8 {
    match outcome.verdict() {
        // A shard was interrupted, and the merge itself was not.
        Verdict::Interrupted => Verdict::Failure.exit_code(),
        verdict => verdict.exit_code(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ci::parse;
    use crate::output::samples::outcome;

    fn merge(directory: &Path, more: &[&str]) -> Result<Outcome> {
        parse::<MergeArgs>(&[&[directory.to_str().unwrap()], more].concat())?.merged()
    }

    #[test]
    fn a_directory_is_read_without_the_earlier_merge() {
        let directory = tempfile::tempdir().unwrap();
        let own = directory.path().join("all.json");
        outcome(0).write_json(&directory.path().join("a.json")).unwrap();
        outcome(1).write_json(&own).unwrap();
        std::fs::write(directory.path().join("notes.txt"), "").unwrap();
        assert_eq!(exit_code(&merge(directory.path(), &[]).unwrap()), 66);
        assert_eq!(exit_code(&merge(directory.path(), &["--json", own.to_str().unwrap()]).unwrap()), 0);
    }

    #[test]
    fn the_matrix_reveals_a_preset_that_is_wholly_missing() {
        let directory = tempfile::tempdir().unwrap();
        outcome(0).write_json(&directory.path().join("strict.json")).unwrap();
        let job = |name| serde_json::json!({ "name": name, "preset": name, "partition": "", "packages": "" });
        let matrix = serde_json::json!({ "include": [job("strict"), job("kernel")] }).to_string();
        let error = merge(directory.path(), &["--matrix", &matrix]).unwrap_err();
        assert_eq!(error.to_string(), "shards are missing: no result from kernel");
    }

    #[test]
    fn an_interrupted_shard_is_a_failure() {
        let mut outcome = outcome(0);
        outcome.interrupted = true;
        assert_eq!(exit_code(&outcome), 101);
        assert!(describe(&outcome).starts_with("the run was interrupted\n"));
    }
}
