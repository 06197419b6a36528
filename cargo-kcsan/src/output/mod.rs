//! The result in the forms that programs read: JSON, JUnit, SARIF and GitHub Actions' own.

mod annotations;
mod finding;
mod inert;
mod junit;
pub mod orderings;
mod repository;
#[cfg(test)]
pub mod samples;
mod sarif;
mod summary;
mod workflow_commands;

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use kcsan_harness::Outcome;

pub use self::finding::{Problem, problems, run_problems, test_problem};
pub use self::inert::inert;
use self::repository::Repository;
pub use self::workflow_commands::{CommandsStopped, Stream};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Results for Programs")]
pub struct OutputArgs {
    /// Write the result as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Write the result as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// Write the races as SARIF 2.1.0
    #[arg(long, value_name = "FILE")]
    pub sarif: Option<PathBuf>,
    /// Under GitHub Actions, write no annotations and no job summary
    #[arg(long)]
    pub no_annotations: bool,
}

impl OutputArgs {
    /// Writes every form that was asked for, even if one of them fails.
    ///
    /// Drop any [`CommandsStopped`] first, or the annotations are taken for text.
    pub fn emit(&self, outcome: &Outcome, workspace_root: &Path) -> Result<()> {
        let checkout = env::var_os("GITHUB_WORKSPACE").map(PathBuf::from);
        let repository = Repository::around(workspace_root, checkout.as_deref());
        let mut results = self.write_files(outcome, &repository);
        if workflow_commands::under_actions() && !self.no_annotations {
            let commands = annotations::commands(outcome, &repository);
            results.push(self.text_stream().write(&commands).context("cannot print the annotations"));
            let summary = env::var_os("GITHUB_STEP_SUMMARY").filter(|path| !path.is_empty());
            results.extend(summary.map(|path| summary::append(Path::new(&path), outcome)));
        }
        results.into_iter().collect()
    }

    /// Standard output, unless one of the files goes there.
    pub fn text_stream(&self) -> Stream {
        let mut files = [&self.json, &self.junit, &self.sarif].into_iter().flatten();
        if files.any(|path| path == Path::new("/dev/stdout")) { Stream::Stderr } else { Stream::Stdout }
    }

    fn write_files(&self, outcome: &Outcome, repository: &Repository) -> Vec<Result<()>> {
        let json = self.json.as_ref().map(|path| outcome.write_json(path));
        let junit = self.junit.as_ref().map(|path| write(path, &junit::render(outcome)?));
        let sarif =
            self.sarif.as_ref().map(|path| write(path, &format!("{:#}\n", sarif::log(outcome, repository))));
        [json, junit, sarif].into_iter().flatten().collect()
    }
}

fn write(path: &Path, text: &str) -> Result<()> {
    if path == Path::new("/dev/stdout") {
        // Opening it would truncate a log that it is redirected to.
        return Stream::Stdout.write(text).context("cannot write /dev/stdout");
    }
    kcsan_harness::__cli::write_atomically(path, text.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_unwritable_file_does_not_cost_the_others() {
        let directory = tempfile::tempdir().unwrap();
        let path = |name| Some(directory.path().join(name));
        std::fs::write(directory.path().join("taken"), "").unwrap();
        let args = OutputArgs {
            json: path("taken/a.json"),
            junit: path("new/a.xml"),
            sarif: path("a.sarif"),
            no_annotations: true,
        };
        let error = args.emit(&samples::outcome(1), directory.path()).unwrap_err();
        assert!(error.to_string().contains("taken/a.json"));
        assert!(args.junit.unwrap().is_file() && args.sarif.unwrap().is_file());
    }

    #[test]
    fn text_makes_way_for_a_file_on_stdout() {
        assert_eq!(OutputArgs::default().text_stream(), Stream::Stdout);
        let args = OutputArgs { json: Some("/dev/stdout".into()), ..OutputArgs::default() };
        assert_eq!(args.text_stream(), Stream::Stderr);
    }
}
