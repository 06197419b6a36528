//! The first stage: finds out which tests a program has, and makes jobs of those in this shard.

use std::ffi::OsStr;
use std::time::Duration;

use anyhow::Result;

use super::data::Job;
use super::services::{RunOptions, Runner};
use crate::build::{Doctest, ProgramKind};
use crate::model::{Status, TestResult};
use crate::run::{Launch, Supervision, Trial, cores, libtest, lock};

pub(super) enum Listing {
    Tests(Vec<String>),
    /// The user passed `--help`, and the binary printed this.
    Help(String),
    Failed(Box<TestResult>),
}

#[derive(Default)]
pub(super) struct TestPlan<'a> {
    pub(super) names: Vec<&'a str>,
    pub(super) jobs: Vec<Job<'a>>,
    /// The results of the doctests that need no run, such as those that must not compile.
    pub(super) settled: Vec<TestResult>,
}

pub(super) fn list(runner: &Runner<'_>) -> Result<Listing> {
    if let ProgramKind::Whole(name) = &runner.program.kind {
        return Ok(Listing::Tests(vec![name.clone()]));
    }
    // libtest refuses a bad value only if it gets no `--test-threads`, which our runs always pass.
    let libtest::Arguments { threads, only_lists, wants_help, .. } = runner.arguments;
    let variable = runner.program.launch.variables.get(OsStr::new("RUST_TEST_THREADS"));
    if let Some(value) = variable.filter(|_| threads.is_none() && !only_lists && !wants_help) {
        let output =
            Some(format!("RUST_TEST_THREADS is `{}`, and must be a positive integer", value.display()));
        return Ok(Listing::Failed(Box::new(TestResult {
            output,
            ..runner.report.result("(starting)", Status::Failed)
        })));
    }
    let launch = Launch { arguments: runner.arguments.to_list(), ..runner.program.launch.clone() };
    let job = Job::new(&launch, Vec::new());
    let trial = Trial {
        tests: None,
        supervision: Supervision { kept_bytes: Some(256 << 20), one_processor: None },
        timeout: Some(runner.hunt.effort.timeout(None).max(Duration::from_secs(60))),
        ..runner.trial(&job, RunOptions::control())
    };
    Ok(match trial.run(|_, _| (), |_| ())?.map(|finished| finished.ending) {
        None => Listing::Tests(Vec::new()),
        Some(ending) if ending.status.is_failure() => {
            let output = Some(format!("cannot list the tests:\n{}", ending.output));
            Listing::Failed(Box::new(TestResult {
                output,
                ..runner.report.result("(listing)", ending.status)
            }))
        }
        Some(ending) if runner.arguments.wants_help => Listing::Help(ending.output),
        Some(ending) => Listing::Tests(libtest::listed(&ending.output).map(str::to_owned).collect()),
    })
}

impl<'a> TestPlan<'a> {
    /// The tests of a binary share one process.
    pub(super) fn of_binary(runner: &Runner<'a>, listed: &'a [String]) -> Self {
        let names = select(runner, listed.iter().map(String::as_str).collect(), |test| test);
        let (is_all, threads) = (names.len() == listed.len(), runner.arguments.threads.unwrap_or_else(cores));
        let whole = Job { is_all, threads, ..Job::new(&runner.program.launch, names.clone()) };
        Self { names, jobs: vec![whole], settled: Vec::new() }
    }

    /// Each doctest is a program of its own.
    pub(super) fn of_doctests(runner: &Runner<'a>, doctests: &'a [(String, Doctest)]) -> Self {
        let mut plan = Self::default();
        for (name, doctest) in select(runner, doctests.iter().collect(), |(name, _)| name) {
            plan.names.push(name);
            match doctest {
                Doctest::Runnable { launch, should_panic, source } => plan.jobs.push(Job {
                    should_panic: *should_panic,
                    doctest: source.as_ref(),
                    ..Job::new(launch, vec![name])
                }),
                Doctest::Settled(status, output) => plan
                    .settled
                    .push(TestResult { output: output.clone(), ..runner.report.result(name, *status) }),
            }
        }
        plan
    }
}

/// Keeps the tests of this shard.
fn select<T>(runner: &Runner<'_>, mut listed: Vec<T>, name: impl Fn(&T) -> &str) -> Vec<T> {
    lock(&runner.hunt.coverage).had_tests |= !listed.is_empty();
    runner.hunt.partition.inspect(|shard| shard.select(&mut listed, name));
    listed
}
