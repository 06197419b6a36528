//! The search with real threads, for what the scheduler cannot hold: each run pauses them at random, or
//! holds them at a test's suspects.

mod cache;
mod queue;
mod state;
mod suspect;
mod suspects;

use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use kcsan_presets::Key;

use self::cache::SuspectCache;
use self::queue::Queue;
use self::state::{AfterFailure, NextRun, TestState};
use super::{Budget, Search};
use crate::base::interrupt;
use crate::hunt::data::{Exit, Job, Test, Tested, excerpt};
use crate::hunt::services::{RunOptions, RunResult, Runner};
use crate::model::Status;
use crate::run::{CORE, Need, Permit, cores, in_parallel, lock};

pub(crate) struct DelaySearch;

impl Search for DelaySearch {
    fn search<'a>(&self, tested: Tested<'a>, budget: Budget, runner: &Runner<'a>) -> Result<Vec<Test<'a>>> {
        let (hunt, program) = (runner.hunt, runner.program);
        let owner = (program.id.as_str(), hunt.config.preset());
        let mut cache = SuspectCache::load(hunt.output, &program.launch.executable, owner, hunt.fresh);
        let state = |test: Test<'a>| TestState::new(cache.take(&test.result.name), test, hunt.runs_clocks());
        let queue = Queue::new(tested.tests.into_iter().map(state));
        // A stall that spins needs a second processor for the thread that it waits for.
        let spins = hunt.config.number(Key::StallBudgetPercent) == 0;
        let at_once = if spins { cores().div_ceil(2) } else { hunt.processors.most_runs() };
        let workers = queue.len().min(runner.arguments.threads.unwrap_or(at_once));
        let used = &runner.stopwatch();
        let shared = Worker { runner, budget, used, whole: tested.whole, queue: Mutex::new(queue) };
        in_parallel(&vec![(); workers], workers, |()| shared.work())?;
        let mut tests = Vec::new();
        for TestState { test, suspects, .. } in lock(&shared.queue).drain() {
            if !test.is_searched {
                runner.report.record_suspects(&test.job, &test.result.name, suspects.unproved());
                cache.keep(&test.result.name, suspects.worth_keeping());
            }
            tests.push(test);
        }
        cache.save();
        Ok(tests)
    }
}

struct Worker<'r, 'a> {
    runner: &'r Runner<'a>,
    budget: Budget,
    used: &'r (dyn Fn() -> Duration + Sync),
    whole: Option<Job<'a>>,
    queue: Mutex<Queue<'a>>,
}

impl<'a> Worker<'_, 'a> {
    fn work(&self) -> Result<()> {
        let is_due = |state: &TestState<'_>| {
            let (used, racing) = ((self.used)(), self.runner.report.racing_tests());
            !(state.test.is_done || state.test.is_searched || interrupt::is_requested())
                && self.budget.allows(state.spent(), used, racing)
        };
        loop {
            let Some((place, mut state)) = lock(&self.queue).pop() else { return Ok(()) };
            // Most of a further run is spent in its delays.
            let need = if state.test.is_exclusive { Need::Exclusive } else { Need::Share(CORE / 2) };
            // The budget may run out while we wait for a processor.
            let Some(permit) = is_due(&state).then(|| self.runner.admit(need)).filter(|_| is_due(&state))
            else {
                lock(&self.queue).retire(place, state);
                continue;
            };
            let ran = self.run(&mut state, permit);
            lock(&self.queue).push(place, state);
            ran?;
        }
    }

    fn run(&self, state: &mut TestState<'a>, permit: Permit<'_>) -> Result<()> {
        let runner = self.runner;
        let next = state.next_run(runner.hunt.seed, runner.hunt.effort, &runner.report.tests);
        // Nothing tells how long a choice of tests will take together, and some may be far longer than the rest.
        let cut_off = (state.test.is_together() && !state.suspects.has_untried(true))
            .then(|| self.budget.left((self.used)(), runner.report.racing_tests()));
        let options = RunOptions { targets: &next.aim.targets, cut_off: cut_off.flatten(), ..next.options };
        let mut run = runner.run(&next.job, options, &permit)?;
        let had_neighbours = permit.had_neighbours();
        drop(permit);
        if had_neighbours
            && run.as_ref().and_then(RunResult::failure).is_some_and(|exit| state.may_have_collided(exit))
        {
            state.test.is_exclusive = true;
            run = runner.run(&next.job, options, &runner.admit(Need::Exclusive))?;
        }
        let Some(run) = run else { return Ok(()) };
        state.learn(&next, &run);
        if run.failure().is_some() && !state.test.result.status.is_failure() {
            self.explain(state, &next, run.process)?;
        }
        Ok(())
    }

    /// Our delays are to blame for a failure only if the same job passes without them.
    fn explain(&self, state: &mut TestState<'a>, next: &NextRun<'a>, exit: Exit) -> Result<()> {
        let (runner, test) = (self.runner, &mut state.test);
        let (job, is_uncaptured) = (&next.job, next.options.is_uncaptured);
        let tries = if exit.status == Status::TimedOut && !exit.is_fatal { 1 } else { 3 };
        let control_passes = |is_uncaptured| {
            let control =
                RunOptions { first_run: Some(test.first_run), is_uncaptured, ..RunOptions::control() };
            let permit = runner.admit(Need::Exclusive);
            (0..tries).try_fold(false, |passes, _| {
                anyhow::Ok(
                    passes || runner.run(job, control, &permit)?.is_some_and(|run| !run.process.is_failure()),
                )
            })
        };
        let passes = test.result.under_delays.is_some() || control_passes(is_uncaptured)?;
        let passes_captured = !passes && is_uncaptured && runner.is_libtest() && control_passes(false)?;
        let is_all_together = test.is_together() && job.tests.len() == test.job.tests.len();
        let whole = self.whole.as_ref().filter(|whole| job.tests.len() == 1 && whole.tests.len() > 1);
        test.is_done |= exit.is_fatal;
        match AfterFailure::decide(passes, is_all_together && exit.is_fatal, passes_captured, whole) {
            AfterFailure::BlameDelays => runner
                .report
                .record_disturbance(&mut test.result, Exit { output: excerpt(&exit.output), ..exit }),
            AfterFailure::Capture => (state.needs_capture, test.is_done) = (true, false),
            AfterFailure::RunWithOthers(whole) => (test.job, test.is_done) = (whole.clone(), false),
            AfterFailure::GiveUp if interrupt::is_requested() => {}
            AfterFailure::GiveUp => {
                let (name, id) = (&test.result.name, &runner.program.id);
                runner.hunt.warn(format!(
                    "test {name} in {id} does not bear being run again, so only its first run was checked"
                ));
                test.is_done = true;
            }
        }
        Ok(())
    }
}
