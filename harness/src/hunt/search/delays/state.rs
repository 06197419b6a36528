//! Decides what the next run of one test is to be, from what its runs so far have shown.

use std::time::Duration;

use kcsan_runtime::wire::Plan;

use super::suspect::Suspect;
use super::suspects::{Aim, Suspects};
use crate::base::digest;
use crate::hunt::data::{Effort, Exit, Job, RawSuspect, Stress, Test, TestIndex};
use crate::hunt::search::budget::Spent;
use crate::hunt::services::{RunOptions, RunResult};
use crate::model::Status;

/// Starting a process takes about this long, which a test's time among the others does not include.
const PROCESS_TIME: Duration = Duration::from_millis(3);
/// Two tests that seemed to race are next started at the same moment, so the gap will be short.
const LONGEST_GAP_TOGETHER: Duration = Duration::from_millis(20);
/// Only a test this short is pinned to one processor, where a thread that spins takes whole time slices.
const LONGEST_ON_ONE_PROCESSOR: Duration = Duration::from_millis(20);
const HOLD_BUDGET: Duration = Duration::from_millis(100);
const MOST_AT_ONCE: usize = 32;

pub(super) struct TestState<'a> {
    pub(super) test: Test<'a>,
    pub(super) suspects: Suspects,
    /// A further run of one test is uncaptured at first, so that a crash does not lose its output.
    pub(super) needs_capture: bool,
    runs_clocks: bool,
    schedules: u32,
    time: Duration,
    next_run: Duration,
    /// How long the test takes without our delays.
    baseline: Duration,
}

pub(super) struct NextRun<'a> {
    pub(super) job: Job<'a>,
    /// These lack the targets, which are in `aim`.
    pub(super) options: RunOptions<'static>,
    pub(super) aim: Aim,
    stress: Stress,
}

impl<'a> TestState<'a> {
    pub(super) fn new(cached: Vec<Suspect>, mut test: Test<'a>, runs_clocks: bool) -> Self {
        let (baseline, seen) = (test.first_run, std::mem::take(&mut test.suspects));
        // The tests together mostly run again two at a time.
        let time =
            if test.is_together() { baseline * 2 / test.job.tests.len().max(2) as u32 } else { baseline };
        let (suspects, next_run) = (Suspects::new(cached), time + PROCESS_TIME);
        let mut state = Self {
            test,
            suspects,
            needs_capture: false,
            runs_clocks,
            schedules: 0,
            time,
            next_run,
            baseline,
        };
        seen.iter().for_each(|suspect| state.note(suspect, Duration::MAX, Stress::default()));
        // With the clocks on, only a suspect between two tests is a reason to run them together again.
        state.test.has_threads |=
            state.test.is_together() && (!runs_clocks || state.suspects.has_untried(false));
        state
    }

    pub(super) fn spent(&self) -> Spent {
        Spent {
            runs: self.test.result.runs,
            time: self.time,
            schedules: self.schedules,
            first_run: self.test.first_run,
            next_run: self.next_run,
            has_threads: self.test.has_threads,
            has_unproved: self.suspects.has_unproved(),
            has_ordered: self.suspects.has_untried(false),
            has_unordered: self.suspects.has_untried(true),
        }
    }

    fn note(&mut self, (suspect, modules): &RawSuspect, longest_gap: Duration, stress: Stress) {
        let longest =
            if self.test.is_together() { longest_gap.min(LONGEST_GAP_TOGETHER) } else { longest_gap };
        let mut suspect = *suspect;
        suspect.gap_us = suspect.gap_us.min(longest.as_micros().try_into().unwrap_or(u32::MAX));
        self.suspects.note(&suspect, modules, stress);
    }

    /// Unordered suspects go first. After them, runs at ordered suspects and new schedules take turns.
    pub(super) fn next_run(&mut self, seed: u64, effort: Effort, index: &TestIndex<'a>) -> NextRun<'a> {
        const RUNS_PER_LAP: u32 = 24;
        let (test, suspects, runs) = (&self.test, &mut self.suspects, self.test.result.runs);
        let seed = digest::number((seed, &test.result.name, runs));
        if effort.is_fixed() && runs.is_multiple_of(RUNS_PER_LAP) && !suspects.has_untried(true) {
            suspects.start_over();
        }
        let aim =
            if suspects.has_untried(true) || runs % 2 == 1 { suspects.aim(seed) } else { Aim::default() };
        let job = match index.behind(&aim.roots) {
            tests if test.is_together() && tests.len() > 1 => {
                Job { threads: tests.len().min(MOST_AT_ONCE), ..test.job.only(tests) }
            }
            _ => test.job.clone(),
        };
        let level = if self.runs_clocks || effort.stress { effort.stress_level() } else { 0 };
        let stress = aim.stress.unwrap_or(Stress::new(seed, level));
        let longest_hold = aim.targets.iter().map(|target| target.hold_us).max().unwrap_or(0);
        let holds = HOLD_BUDGET + self.baseline / 4 + Duration::from_micros(longest_hold.into()) * 2;
        let hold_budget_us = holds.as_micros().try_into().unwrap_or(u32::MAX);
        let mut plan = Plan { seed, hold_budget_us, ..Plan::default() };
        let one_processor =
            stress.apply(&mut plan).filter(|_| self.baseline < LONGEST_ON_ONE_PROCESSOR || effort.stress);
        let options = RunOptions {
            plan,
            one_processor,
            first_run: Some(self.test.first_run),
            is_uncaptured: job.tests.len() == 1 && !self.needs_capture,
            ..RunOptions::default()
        };
        NextRun { job, options, aim, stress }
    }

    /// Tests may take turns at a port or a file by a lock, which two processes do not share. Such a
    /// collision ends in a panic, or in an abort or a deadlock that follows from one.
    pub(super) fn may_have_collided(&self, failure: &Exit) -> bool {
        !self.test.result.status.is_failure() && (!failure.is_fatal || failure.output.contains("panicked at"))
    }

    pub(super) fn learn(&mut self, NextRun { aim, stress, .. }: &NextRun<'_>, run: &RunResult<'_>) {
        let (test, elapsed) = (&mut self.test, run.process.elapsed);
        let is_together = test.is_together();
        if test.result.runs == 1 && !is_together {
            // This was the first time that it ran on its own.
            self.baseline = elapsed.saturating_sub(run.delayed);
            test.first_run = test.first_run.max(self.baseline);
        }
        (self.time, self.next_run) = (self.time + elapsed, elapsed);
        (test.result.runs, test.result.seconds) = (test.result.runs + 1, self.time.as_secs_f64());
        test.is_done |= run.process.status == Status::TimedOut;
        self.schedules += u32::from(aim.targets.is_empty());
        // A hold is as long as its suspect's gap and also widens it, so the gap needs a limit.
        let longest_gap = if aim.targets.is_empty() { elapsed } else { test.first_run / 2 };
        self.suspects.note_attempt(aim, &run.starved);
        // A suspect within one test is left to that test's own runs.
        for suspect in run.suspects.iter().filter(|(suspect, _)| !is_together || suspect.across_tests != 0) {
            self.note(suspect, longest_gap, *stress);
        }
        run.races.iter().for_each(|&sites| self.suspects.confirm(sites, aim));
    }
}

/// What to do when a test that passed its first run fails in a further one.
#[derive(Debug, PartialEq)]
pub(super) enum AfterFailure<J> {
    BlameDelays,
    /// The test needs libtest to capture its output, as in its first run.
    Capture,
    /// The test needs the others, so it goes on in this job.
    RunWithOthers(J),
    GiveUp,
}

impl<J> AfterFailure<J> {
    /// A crash of all tests at once counts even if the control has it too, because `cargo test`
    /// would start them all at once on a larger machine.
    pub(super) fn decide(
        control_passes: bool,
        all_crashed_together: bool,
        passes_captured: bool,
        with_others: Option<J>,
    ) -> Self {
        match with_others {
            _ if control_passes || all_crashed_together => Self::BlameDelays,
            _ if passes_captured => Self::Capture,
            Some(job) => Self::RunWithOthers(job),
            None => Self::GiveUp,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::AfterFailure::{self, BlameDelays, Capture, GiveUp, RunWithOthers};

    #[test]
    fn delays_are_not_blamed_for_a_failure_that_comes_without_them() {
        for (passes, crashed, captured, others, expected) in [
            (true, false, true, Some(()), BlameDelays),
            (false, true, false, None, BlameDelays),
            (false, false, true, Some(()), Capture),
            (false, false, false, Some(()), RunWithOthers(())),
            (false, false, false, None, GiveUp),
        ] {
            assert_eq!(AfterFailure::decide(passes, crashed, captured, others), expected);
        }
    }
}
