//! The effort that one test gets from the scheduler.

use std::time::Duration;

use crate::hunt::data::{Effort, Test};
use crate::hunt::search::budget::Budget;
use crate::run::Limits;

/// A test whose schedules are slow, as on an async runtime, gets overtime to reach so many on each processor.
const LEAST_SCHEDULES: u32 = 1000;
/// A test that has failed in so many schedules and passed in none does not fail for its schedule.
const MOST_FAILURES_WITHOUT_A_PASS: u32 = 200;
pub(super) const FAILURES_BEFORE_PATIENCE: u32 = 30;
/// However little is left of the allowance, a small test gets through one schedule.
const LEAST_TIME: Duration = Duration::from_millis(25);

/// The first limit that is reached ends the search.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Allowance {
    pub(super) schedules: Option<u32>,
    /// For each of its workers.
    pub(super) time: Option<Duration>,
    /// More time, for as long as a suspect has not had its watchpoints or there are fewer than `least_schedules`.
    pub(super) overtime: Duration,
    pub(super) least_schedules: u32,
    /// A test whose schedules mostly take longer than this is left to real threads.
    pub(super) longest_schedule: Option<Duration>,
    pub(super) most_failures_without_a_pass: u32,
    /// The user has asked for this much, so it is not cut short when nothing new comes.
    pub(super) is_fixed: bool,
    /// Whether a race is worth a schedule and a story.
    pub(super) tells_of_races: bool,
}

impl Allowance {
    /// Under `explore`, for a test that has so many `workers`.
    pub(super) fn to_explore(effort: Effort, budget: Budget, test: &Test<'_>, workers: usize) -> Self {
        let usual = Self {
            least_schedules: LEAST_SCHEDULES * workers as u32,
            ..Self::within(budget.to_explore(test.first_run), budget)
        };
        Self {
            most_failures_without_a_pass: MOST_FAILURES_WITHOUT_A_PASS,
            tells_of_races: true,
            ..Self::asked(effort, 0, Duration::ZERO).unwrap_or(usual)
        }
    }

    /// Under `test`, where the first run is one of the runs. `time` is the test's part of the budget.
    pub(super) fn for_further_runs(
        effort: Effort,
        budget: Budget,
        test: &Test<'_>,
        time: Duration,
        has_raced: bool,
    ) -> Self {
        Self {
            // A thread that works until another's sleep ends takes far longer in virtual time than it did.
            longest_schedule: Some(test.first_run * 4 + Duration::from_millis(100)),
            most_failures_without_a_pass: FAILURES_BEFORE_PATIENCE,
            // A race that real threads have shown needs no schedule.
            tells_of_races: !has_raced,
            ..Self::asked(effort, test.result.runs, test.first_run).unwrap_or(Self::within(time, budget))
        }
    }

    /// A suspect that lacks a lock is worth one whole schedule, if that fits into the overtime.
    pub(super) fn affords_targets(self, test: &Test<'_>) -> bool {
        self.is_fixed || test.first_run < self.overtime
    }

    /// The limits on one schedule.
    pub(super) fn limits(self, effort: Effort, test: &Test<'_>, has_targets: bool) -> Limits {
        let usual = self.longest_schedule.unwrap_or(effort.timeout(Some(test.first_run)));
        let extra = if has_targets { self.overtime } else { Duration::ZERO };
        Limits {
            time: self.time.map_or(usual, |time| (time + extra).max(LEAST_TIME).min(usual)),
            blocked: Duration::from_millis(250) + test.first_run * 2,
        }
    }

    fn within(time: Duration, budget: Budget) -> Self {
        Self { time: Some(time), overtime: budget.overtime(), ..Self::default() }
    }

    /// What is left of `--runs` and `--duration`, if either was given.
    fn asked(effort: Effort, runs: u32, time: Duration) -> Option<Self> {
        effort.is_fixed().then(|| Self {
            schedules: effort.runs.map(|asked| asked.saturating_sub(runs)),
            time: effort.duration.map(|asked| asked.saturating_sub(time)),
            is_fixed: true,
            ..Self::default()
        })
    }
}
