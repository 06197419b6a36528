//! The search with the scheduler: runs each test that has threads in many schedules, one thread at a time.
//!
//! Each processor has a `worker` on one test at a time, and the workers of a test share its `tally`.

mod allowance;
#[cfg(test)]
mod determinism;
mod replay;
mod tally;
mod worker;

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;

use self::allowance::Allowance;
pub(crate) use self::replay::replay;
use self::tally::Tally;
use self::worker::Worker;
use super::budget::Budget;
use super::interface::Search;
use crate::hunt::data::{Exit, Test, Tested};
use crate::hunt::scheduler::{Escape, Failure};
use crate::hunt::services::Runner;
use crate::run::{cores, in_parallel, lock};

/// With `is_explore`, it has the effort and the verdicts of that command.
pub(crate) struct ScheduleSearch {
    pub(crate) is_explore: bool,
}

impl Search for ScheduleSearch {
    fn search<'a>(&self, tested: Tested<'a>, budget: Budget, runner: &Runner<'a>) -> Result<Vec<Test<'a>>> {
        let mut tests = tested.tests;
        // `explore` looks for a schedule even if the first run has failed, so that the failure can be replayed.
        let is_wanted =
            |test: &Test<'_>| if test.result.status.is_failure() { self.is_explore } else { !test.is_done };
        let mut places: Vec<usize> = (0..tests.len())
            .filter(|&place| {
                tests[place].has_threads && !tests[place].is_together() && is_wanted(&tests[place])
            })
            .collect();
        // What a short test leaves of its time goes to the longer ones.
        places.sort_by_key(|&place| tests[place].first_run);
        let processors = runner.arguments.threads.unwrap_or_else(cores).min(cores());
        let each = (processors / places.len().max(1)).max(1);
        let workers_of = |place: usize| if tests[place].is_exclusive { 1 } else { each };
        let work: Vec<(usize, usize)> = places
            .iter()
            .flat_map(|&place| (0..workers_of(place)).map(move |number| (place, number)))
            .collect();
        let tallies: Vec<Mutex<Tally>> = tests.iter().map(|_| Mutex::default()).collect();
        let (left, used) = (AtomicUsize::new(work.len()), runner.stopwatch());
        in_parallel(&work, processors, |&(place, number)| {
            let test = &tests[place];
            let rounds = left.fetch_sub(1, Relaxed).div_ceil(processors) as u32;
            let (effort, report) = (runner.hunt.effort, &runner.report);
            let allowance = if self.is_explore {
                Allowance::to_explore(effort, budget, test, workers_of(place))
            } else {
                let time = budget.for_schedules(used(), report.racing_tests(), rounds);
                Allowance::for_further_runs(effort, budget, test, time, report.has_raced(&test.result.name))
            };
            if allowance.schedules == Some(0) {
                return Ok(());
            }
            let unproved = Worker::start(runner, test, number, &tallies[place], allowance)?.search();
            if self.is_explore || lock(&tallies[place]).is_complete() {
                runner.report.record_suspects(&test.job, &test.result.name, unproved);
            }
            Ok(())
        })?;
        for place in places {
            self.conclude(runner, &mut tests[place], std::mem::take(&mut lock(&tallies[place])));
        }
        Ok(tests)
    }
}

impl ScheduleSearch {
    fn conclude(&self, runner: &Runner<'_>, test: &mut Test<'_>, tally: Tally) {
        let (result, report) = (&mut test.result, &runner.report);
        // Under `test`, real threads make up for the schedules of a test that the scheduler has given up.
        let runs = if self.is_explore || tally.given_up.is_none() { tally.completed } else { 0 };
        report.count_schedules(runs);
        result.seconds += tally.time.as_secs_f64();
        result.runs = if self.is_explore { runs.max(1) } else { result.runs + runs };
        result.exploration = self.is_explore.then(|| tally.exploration());
        test.is_searched = tally.started > 0 && tally.is_complete();
        if let Some((Escape::AlwaysFails | Escape::Unrepeatable, output)) = &tally.given_up
            && self.is_explore
            && !result.status.is_failure()
            && tally.failure.is_none()
        {
            let (name, id) = (&result.name, &runner.program.id);
            runner.hunt.warn(format!(
                "test {name} in {id} was not explored. Its last schedule printed:\n{}",
                output.trim()
            ));
        }
        if let Some(account) = tally.race {
            (result.schedule, result.story) = (Some(account.word), Some(account.story));
        }
        let Some((failure, account)) = tally.failure else { return };
        let command = report.replay_command(&result.name, &account.word);
        let output = format!("{}\n{}\n\nreplay it: {command}\n", account.story, account.output.trim_end());
        if self.is_explore {
            (result.status, result.output) = (failure.status(), Some(output));
        } else {
            let is_fatal = matches!(failure, Failure::Crash | Failure::Deadlock);
            report.record_scheduled_failure(
                result,
                Exit { status: failure.status(), is_fatal, output, ..Exit::default() },
            );
        }
        (result.schedule, result.story) = (Some(account.word), Some(account.story));
    }
}
