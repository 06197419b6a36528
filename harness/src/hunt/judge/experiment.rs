//! Decides whether we caused a failure, from repeated runs with and without what we add.
//!
//! We are to blame if the failure comes [`FAILURES`] more times in our runs, and no test fails in as many
//! controls. A failure that has nothing to do with us is as likely in a control as in a run of ours, so
//! whatever its rate, chance gives that result less than once in 2^7 times. A failure is tried against two
//! causes, the detector and the neighbours, and the chance for both together is below 1 in 100.

use std::collections::HashMap;

const FAILURES: u32 = 7;
/// A failure that stays away this often in a row counts, since we cannot bring it about.
const PASSES_IN_A_ROW: u32 = 4;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Run the job with the detector off and nothing beside it.
    Control,
    /// Run it in the way that may have caused the failure.
    Repeat,
    Done,
}

#[derive(Default)]
struct Repeats {
    failures: u32,
    passes_in_a_row: u32,
}

impl Repeats {
    fn is_open(&self) -> bool {
        self.failures < FAILURES && self.passes_in_a_row < PASSES_IN_A_ROW
    }
}

pub(super) struct Experiment<'a> {
    tests: HashMap<&'a str, Repeats>,
    runs: u32,
    controls: u32,
    /// The controls must catch up with our runs only when one of those has failed, which saves time.
    controls_due: u32,
    is_refuted: bool,
}

impl<'a> Experiment<'a> {
    /// A control comes first, since for most failures it is the only run needed.
    pub(super) fn new(failed: impl IntoIterator<Item = &'a str>) -> Self {
        let tests = failed.into_iter().map(|test| (test, Repeats::default())).collect();
        Self { tests, runs: 0, controls: 0, controls_due: 1, is_refuted: false }
    }

    pub(super) fn next(&self) -> Step {
        match self {
            Self { is_refuted: true, .. } => Step::Done,
            _ if self.controls < self.controls_due => Step::Control,
            _ if self.tests.values().any(Repeats::is_open) => Step::Repeat,
            _ => Step::Done,
        }
    }

    pub(super) fn record_control(&mut self, all_passed: bool) {
        self.controls += 1;
        self.is_refuted |= !all_passed;
    }

    /// Ends it with no test excused.
    pub(super) fn refute(&mut self) {
        self.is_refuted = true;
    }

    /// A repeat may consist of several runs, and then it needs as many controls.
    pub(super) fn record_repeat(&mut self, runs: u32, failed: impl Fn(&str) -> bool) {
        self.runs += runs;
        for (test, repeats) in self.tests.iter_mut().filter(|(_, repeats)| repeats.is_open()) {
            if failed(test) {
                (repeats.failures, repeats.passes_in_a_row) = (repeats.failures + 1, 0);
                self.controls_due = self.runs;
            } else {
                repeats.passes_in_a_row += 1;
            }
        }
    }

    /// Whether a test has failed without us, so that every failure of the job counts.
    pub(super) fn is_refuted(&self) -> bool {
        self.is_refuted
    }

    pub(super) fn excuses(&self, test: &str) -> bool {
        !self.is_refuted && self.tests.get(test).is_some_and(|repeats| repeats.failures == FAILURES)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Returns whether the test is excused, and how many processes that took. A repeat makes up to
    /// `most_runs` runs, until one fails.
    fn judge(most_runs: u32, mut fails: impl FnMut(Step) -> bool) -> (bool, u32) {
        let mut experiment = Experiment::new(["test"]);
        loop {
            match experiment.next() {
                Step::Control => experiment.record_control(!fails(Step::Control)),
                Step::Repeat => {
                    let failing = (1..=most_runs).find(|_| fails(Step::Repeat));
                    experiment.record_repeat(failing.unwrap_or(most_runs), |_| failing.is_some());
                }
                Step::Done => return (experiment.excuses("test"), experiment.runs + experiment.controls),
            }
        }
    }

    #[test]
    fn only_a_failure_that_follows_us_is_excused() {
        // Each pattern goes round and round, and F is a failure.
        for (ours, controls, expected) in [
            ("F", "F", (false, 1)),
            (".", ".", (false, 5)),
            ("F", ".", (true, 14)),
            (".F", ".", (true, 28)),
            ("F....", ".", (false, 6)),
            ("F", "......F", (false, 14)),
        ] {
            let mut patterns = [ours, controls].map(|pattern| pattern.chars().cycle());
            let fails = |step| patterns[usize::from(step == Step::Control)].next() == Some('F');
            assert_eq!(judge(1, fails), expected, "{ours} against {controls}");
        }
    }

    #[test]
    fn one_tests_failures_do_not_excuse_anothers() {
        let mut experiment = Experiment::new(["ours", "own"]);
        (0..FAILURES).for_each(|_| experiment.record_repeat(1, |test| test == "ours"));
        assert_eq!(["ours", "own"].map(|test| experiment.excuses(test)), [true, false]);
    }

    #[test]
    fn a_test_that_fails_by_chance_is_excused_less_than_once_in_100() {
        const TRIES: usize = 10_000;
        let mut random = StdRng::seed_from_u64(1);
        for rate in [0.02, 0.1, 0.2, 0.33, 0.5, 0.8] {
            let mut is_excused = |most_runs| judge(most_runs, |_| random.random_bool(rate)).0;
            let excused = (0..TRIES).filter(|_| is_excused(1) || is_excused(200)).count();
            assert!(excused < TRIES / 100, "{excused} at the rate {rate}");
        }
    }
}
