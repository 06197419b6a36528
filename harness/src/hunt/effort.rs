//! Decides whether a test is worth another run, and how long the further runs of a binary may take.

use std::time::Duration;

use super::leads::Leads;

/// For the suspects of one test, after its first run. The run that uses it up still finishes.
const SUSPECT_TIME: Duration = Duration::from_millis(1500);
/// For other schedules, which may turn up new suspects.
const EXPLORING_TIME: Duration = Duration::from_millis(750);
const EXPLORING_RUNS: u32 = 12;
/// Threads that have shared nothing may do so when another of them is first.
const RUNS_UNTIL_SHARING: u32 = 8;
/// Without the clocks there is nothing to aim at.
const SAMPLING_TIME: Duration = Duration::from_millis(500);
const SAMPLING_RUNS: u32 = 10;
const STRESS_FACTOR: u32 = 4;
/// Under an emulator the times here are so much longer, or they would allow no second run.
const EMULATION_FACTOR: u32 = 10;

/// The further runs of a binary may take this part of the time of its first,
const SHARE: u32 = 8;
/// or this part of what goes beyond `LONG`, since each further schedule finds less than the last,
const SHARE_WHEN_LONG: u32 = 32;
const LONG: Duration = Duration::from_secs(8);
/// and this much besides, which all binaries divide among them.
const FLOOR: Duration = Duration::from_millis(400);
/// A short binary may go on until its share of this has passed, since nobody minds such a wait.
const UNNOTICED: Duration = Duration::from_millis(800);
/// For a test with threads, where only a watchpoint can catch its race.
const FOR_LUCK: Duration = Duration::from_millis(100);
/// Races come in families, and a run that has found one no longer stands between a user and a green light.
const FOR_EACH_RACING_TEST: Duration = Duration::from_millis(500);

/// What the user asked for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Effort {
    pub(crate) runs: Option<u32>,
    pub(crate) duration: Option<Duration>,
    pub(crate) stress: bool,
    pub(crate) timeout: Option<Duration>,
    pub(crate) is_emulated: bool,
}

/// What has been spent on a test, and what that showed.
#[derive(Default)]
pub(super) struct Spent {
    pub(super) runs: u32,
    pub(super) exploring_runs: u32,
    pub(super) time: Duration,
    pub(super) first_run: Duration,
    /// The first run, less our delays.
    pub(super) baseline: Duration,
    /// What the next run is likely to take.
    pub(super) last_run: Duration,
    pub(super) has_threads: bool,
    pub(super) shares_memory: bool,
}

impl Effort {
    pub(super) fn is_fixed(self) -> bool {
        self.runs.is_some() || self.duration.is_some()
    }

    pub(super) fn stress_level(self) -> u32 {
        if self.stress { STRESS_FACTOR } else { 1 }
    }

    fn slowdown(self) -> u32 {
        if self.is_emulated { EMULATION_FACTOR } else { 1 }
    }

    pub(super) fn wants_more(self, spent: &Spent, leads: Option<&Leads>) -> bool {
        if self.is_fixed() {
            return self.runs.is_none_or(|runs| spent.runs < runs)
                && self.duration.is_none_or(|duration| spent.time < duration);
        }
        let scale = self.stress_level();
        let [time, first_run] = [spent.time, spent.first_run].map(|time| time / self.slowdown());
        let Some(leads) = leads else {
            return spent.has_threads && spent.runs < SAMPLING_RUNS * scale && time < SAMPLING_TIME * scale;
        };
        let suspect_time = (first_run + SUSPECT_TIME * (1 + u32::from(leads.has_fresh()))) * scale;
        let schedules = EXPLORING_RUNS * scale * (1 + 2 * u32::from(leads.has_unconfirmed()));
        let may_explore = match spent.shares_memory {
            true => spent.exploring_runs < schedules || leads.has_untried(false),
            false => spent.has_threads && spent.runs < RUNS_UNTIL_SHARING * scale,
        };
        (leads.has_untried(true) && time < suspect_time)
            || (may_explore && (time < EXPLORING_TIME * scale * scale || spent.runs < scale))
    }

    /// The time for all further runs of one of `binaries`, unless the user has asked for more.
    pub(super) fn budget(
        self,
        first_runs: Duration,
        binaries: usize,
        tests_by_luck: usize,
    ) -> Option<Budget> {
        let exploring = first_runs.min(LONG) / SHARE
            + first_runs.saturating_sub(LONG) / SHARE_WHEN_LONG
            + (FLOOR.div_f64(binaries.max(1) as f64) + FOR_LUCK.mul_f64(tests_by_luck as f64))
                * self.slowdown();
        let exploring = exploring.max(UNNOTICED.div_f64(binaries.max(1) as f64).saturating_sub(first_runs));
        (!self.is_fixed() && !self.stress)
            .then_some(Budget { exploring, suspects: first_runs + SUSPECT_TIME * self.slowdown() })
    }

    /// For one test. A later run may take its time from the first.
    pub(super) fn timeout(self, first_run: Option<Duration>) -> Duration {
        const FIRST: Duration = Duration::from_secs(120);
        const LATER: Duration = Duration::from_secs(10);
        self.timeout.unwrap_or(first_run.map_or(FIRST, |first_run| LATER + first_run * 10))
    }

    /// Whether the detector alone can make a test that takes so long without it miss a limit of our choice.
    pub(super) fn explains_timeout(self, undisturbed: Duration) -> bool {
        const MOST_SLOWDOWN: u32 = 20;
        self.timeout.is_none() && undisturbed * MOST_SLOWDOWN >= self.timeout(None)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Budget {
    exploring: Duration,
    /// On top of that, for suspects that nothing seemed to order.
    suspects: Duration,
}

impl Budget {
    /// Every such suspect gets one run, whatever that costs.
    pub(super) fn allows(self, used: Duration, racing_tests: usize, spent: &Spent, leads: &Leads) -> bool {
        let limit = self.exploring + FOR_EACH_RACING_TEST.mul_f64(racing_tests as f64);
        used + spent.last_run <= limit
            || (leads.has_untried(true) && (used < limit + self.suspects || spent.runs == 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_test_is_excused_and_only_from_our_own_limit() {
        let seconds = Duration::from_secs;
        assert!(Effort::default().explains_timeout(seconds(15)));
        assert!(!Effort::default().explains_timeout(seconds(1)));
        assert!(!Effort { timeout: Some(seconds(120)), ..Effort::default() }.explains_timeout(seconds(15)));
    }
}
