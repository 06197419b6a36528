//! Decides whether a test gets another run. Unless `--runs` or `--duration` says otherwise:
//!
//! 1. A test with threads gets one [`ALLOWANCE`] of time: for chosen schedules, or else for [`SCHEDULES`] runs with delays.
//! 2. A binary gets a [`SHARE`] of its first run's time, or if that is more its part of what that run leaves of one
//!    allowance. Each test that races adds an allowance, up to [`MOST_RACING`], and each that only watchpoints can
//!    check adds a share of one.
//! 3. An unproved suspect multiplies the schedules by [`FOR_SUSPECTS`], and an unordered one gets that many
//!    allowances beyond both limits, and always one run.
//! 4. A run of several tests together is ended when the binary's time is up, unless it is for an unordered suspect.

use std::time::Duration;

use crate::hunt::data::Effort;

const SCHEDULES: u32 = 12;
const ALLOWANCE: Duration = Duration::from_millis(800);
/// A tenth.
const SHARE: u32 = 10;
const MOST_RACING: usize = 16;
const FOR_SUSPECTS: u32 = 3;

/// What a test has had so far, and what is still open.
#[derive(Clone, Copy, Default)]
pub(super) struct Spent {
    /// This and `time` include the first run.
    pub(super) runs: u32,
    pub(super) time: Duration,
    /// The further runs that were aimed at no suspect.
    pub(super) schedules: u32,
    pub(super) first_run: Duration,
    /// What the next run is likely to take.
    pub(super) next_run: Duration,
    pub(super) has_threads: bool,
    pub(super) has_unproved: bool,
    /// Some way of proving an ordered suspect has not been tried yet.
    pub(super) has_ordered: bool,
    /// The same holds for an unordered suspect.
    pub(super) has_unordered: bool,
}

/// The limits on the further runs of one binary.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    effort: Effort,
    allowance: Duration,
    /// The binary's time before any race adds to it. `--stress` and a fixed effort have no such limit.
    time: Option<Duration>,
}

impl Budget {
    /// `by_watchpoint` counts the tests that have threads, if the preset has no proof by order.
    pub(crate) fn new(effort: Effort, first_runs: Duration, binaries: usize, by_watchpoint: usize) -> Self {
        // An emulator is about ten times slower, and would otherwise never get to a second run.
        let allowance = if effort.is_emulated { ALLOWANCE * 10 } else { ALLOWANCE };
        // Half of the first run counts, so that a suite which is over at once still has its search.
        let left = allowance.saturating_sub(first_runs / 2);
        let time = (first_runs / SHARE).max(left / binaries.max(1) as u32)
            + allowance / SHARE * by_watchpoint as u32;
        Self { effort, allowance, time: (!effort.is_fixed() && !effort.stress).then_some(time) }
    }

    /// The time for all further runs of the binary, once `racing` of its tests have raced.
    pub(super) fn time(self, racing: usize) -> Option<Duration> {
        self.time.map(|time| time + self.allowance * racing.min(MOST_RACING) as u32)
    }

    /// How long a run may go on that has begun when so much was `used`.
    pub(super) fn left(self, used: Duration, racing: usize) -> Option<Duration> {
        self.time(racing).map(|time| time.saturating_sub(used).max(self.allowance))
    }

    /// What each worker of `explore` may spend on a test.
    pub(super) fn to_explore(self, first_run: Duration) -> Duration {
        (self.allowance * 5 / 2).max((first_run * 10).min(self.allowance * 25)) * self.effort.stress_level()
    }

    /// What is left for a second search, once the first has `used` so much. It is never less than a quarter.
    pub(crate) fn after(self, used: Duration) -> Self {
        Self { time: self.time.map(|time| time.saturating_sub(used).max(time / 4)), ..self }
    }

    /// A test's part of what is left of the binary's time, if each processor has so many `rounds` of tests to go.
    pub(super) fn for_schedules(self, used: Duration, racing: usize, rounds: u32) -> Duration {
        match self.time(racing) {
            Some(time) => ((time * 3 / 4).saturating_sub(used) / rounds.max(1)).min(self.allowance),
            None => self.allowance * self.effort.stress_level(),
        }
    }

    pub(super) fn overtime(self) -> Duration {
        self.allowance * FOR_SUSPECTS * self.effort.stress_level()
    }

    /// `used` is the time that the binary's further runs have taken so far.
    pub(super) fn allows(self, test: Spent, used: Duration, racing: usize) -> bool {
        let Effort { runs, duration, .. } = self.effort;
        if self.effort.is_fixed() {
            return runs.is_none_or(|runs| test.runs < runs)
                && duration.is_none_or(|limit| test.time < limit);
        }
        let scale = self.effort.stress_level();
        let fits = |time, extra| self.time(racing).is_none_or(|limit| time <= limit + extra);
        let extra = test.first_run + self.allowance * FOR_SUSPECTS;
        if test.has_unordered && (test.runs == 1 || (test.time < extra * scale && fits(used, extra))) {
            return true;
        }
        let schedules = SCHEDULES * scale * if test.has_unproved { FOR_SUSPECTS } else { 1 };
        // `--stress` makes more runs, and each of them pauses for longer.
        let has_time = test.time < self.allowance * scale * scale || test.runs < scale;
        test.has_threads
            && (test.schedules < schedules || test.has_ordered)
            && has_time
            && fits(used + test.next_run, Duration::ZERO)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rule_says_which_test_runs_again() {
        let (ms, usual) = (Duration::from_millis, Effort::default());
        let threaded = Spent { runs: 2, has_threads: true, ..Spent::default() };
        let unordered = Spent { has_unordered: true, ..threaded };
        for (case, effort, test, used, racing, expected) in [
            ("one thread", usual, Spent::default(), 0, 0, false),
            ("threads", usual, threaded, 0, 0, true),
            ("the first run counts", usual, threaded, 760, 0, false),
            ("all schedules tried", usual, Spent { schedules: 12, ..threaded }, 0, 0, false),
            ("a suspect", usual, Spent { schedules: 12, has_unproved: true, ..threaded }, 0, 0, true),
            ("the test's time is up", usual, Spent { time: ms(800), ..threaded }, 0, 0, false),
            ("the binary's time is up", usual, threaded, 801, 0, false),
            ("a race adds time", usual, threaded, 801, 1, true),
            ("but not a thousandth one", usual, threaded, 20_000, 1000, false),
            ("an unordered suspect adds time", usual, unordered, 3000, 0, true),
            ("but not for ever", usual, unordered, 9000, 0, false),
            ("and always gets one run", usual, Spent { runs: 1, ..unordered }, 9000, 0, true),
            ("--stress", Effort { stress: true, ..usual }, threaded, 9000, 0, true),
            ("--runs", Effort { runs: Some(1), ..usual }, Spent::default(), 9000, 0, true),
            ("--runs reached", Effort { runs: Some(2), ..usual }, unordered, 0, 0, false),
        ] {
            assert_eq!(Budget::new(effort, ms(100), 1, 0).allows(test, ms(used), racing), expected, "{case}");
        }
    }
}
