//! The last stage of `cargo kcsan orderings`: finds the orderings that the tests need.
//!
//! All orderings that a test reaches are weakened at once. If it neither races nor fails, it needs none of
//! them. Otherwise the group is split until one ordering alone makes it go wrong.

mod real_threads;
mod scheduled;
mod split;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;

use super::data::{Progress, Test};
use super::services::Runner;
use crate::run::{in_parallel, lock};
use crate::verdict::orderings::OrderingTable;

pub(super) fn weaken<'a>(runner: &Runner<'a>, table: &OrderingTable, tests: &[Test<'a>]) -> Result<()> {
    let can_race = |test: &&Test<'_>| test.has_threads && !test.is_done && test.job.tests.len() == 1;
    let mut tests: Vec<_> = tests.iter().filter(can_race).collect();
    tests.sort_by_key(|test| test.first_run);
    let at_once = runner.arguments.threads.unwrap_or(runner.hunt.processors.most_runs());
    let workers = if tests.iter().any(|test| test.is_exclusive) { 1 } else { at_once };
    let tell = |done| {
        let ((needed, orderings), id) = (table.counts(), &runner.program.id);
        (runner.hunt.observer)(Progress::Weakening { id, done, tests: tests.len(), needed, orderings });
    };
    tell(0);
    let done = AtomicUsize::new(0);
    in_parallel(&tests, workers, |test| {
        if !scheduled::weaken(runner, table, test)?
            && lock(&runner.report.reached).contains_key(&test.result.name)
        {
            real_threads::weaken(runner, table, test)?;
        }
        tell(done.fetch_add(1, Relaxed) + 1);
        Ok(())
    })?;
    lock(&runner.report.reached)
        .values()
        .flat_map(|reached| reached.keys())
        .for_each(|half| table.note_run(half));
    Ok(())
}
