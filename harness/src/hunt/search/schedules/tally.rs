//! What the schedules of one test have come to so far, and whether it gets another.

use std::collections::HashSet;
use std::time::Duration;

use super::allowance::Allowance;
use crate::hunt::scheduler::{Account, Escape, Failure, Verdict};
use crate::model::Exploration;

/// A test that has only a few behaviours is left after so many schedules,
const LEAST_FOR_SATURATION: u32 = 1200;
/// once it has had this many times those that it took to find the last new one.
const SATURATION_FACTOR: u32 = 4;
/// A test that has raced gets so many more schedules, as races come in families.
const AFTER_A_RACE: u32 = 100;

/// All workers of a test share it.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) started: u32,
    /// Those that ran to their end.
    pub(super) completed: u32,
    /// The longest that one worker has had a processor.
    pub(super) time: Duration,
    has_unfinished: bool,
    escaped: u32,
    last_escape: Option<Escape>,
    behaviours: HashSet<u64>,
    /// What `completed` was at the last new behaviour, and at the first race.
    last_new: u32,
    raced_at: Option<u32>,
    pub(super) met_outside: bool,
    pub(super) failure: Option<(Failure, Account)>,
    pub(super) race: Option<Account>,
    /// The search has been given up for this reason. The text is what the last schedule printed.
    pub(super) given_up: Option<(Escape, String)>,
}

impl Tally {
    pub(super) fn count(&mut self, verdict: Verdict, behaviour: u64) {
        if verdict == Verdict::Unfinished {
            self.has_unfinished = true;
            return;
        }
        if let Verdict::Escaped(escape) = verdict {
            (self.escaped, self.last_escape) = (self.escaped + 1, Some(escape));
            // The start of a long test is still worth its schedules, and anything may happen now and then.
            let is_hopeless = escape == Escape::NoServer
                || (escape != Escape::TooLong && self.escaped > 1 + self.completed / 4);
            if is_hopeless {
                self.given_up.get_or_insert((escape, String::new()));
            }
            return;
        }
        self.completed += 1;
        if self.behaviours.insert(behaviour) {
            self.last_new = self.completed;
        }
    }

    pub(super) fn note_time(&mut self, time: Duration) {
        self.time = self.time.max(time);
    }

    pub(super) fn note_race(&mut self) {
        self.raced_at.get_or_insert(self.completed);
    }

    /// A worker has `spent` so long on the test.
    pub(super) fn wants_more(
        &self,
        allowance: Allowance,
        spent: Duration,
        has_untried_suspect: bool,
    ) -> bool {
        let needs_more = has_untried_suspect || self.completed < allowance.least_schedules;
        let extra = if needs_more { allowance.overtime } else { Duration::ZERO };
        let is_saturated =
            self.completed >= LEAST_FOR_SATURATION.max(self.last_new.saturating_mul(SATURATION_FACTOR));
        let has_raced = self.raced_at.is_some_and(|at| self.completed >= at + AFTER_A_RACE);
        self.failure.is_none()
            && self.given_up.is_none()
            && (allowance.longest_schedule.is_none() || self.escaped <= self.completed)
            && allowance.schedules.is_none_or(|most| self.started < most)
            && allowance.time.is_none_or(|time| spent < time + extra || self.started == 0)
            && (allowance.is_fixed || has_untried_suspect || !(is_saturated || has_raced))
    }

    /// Why the test does not count as explored.
    pub(super) fn escape(&self) -> Option<Escape> {
        // The last schedule of a long test is cut off when its time is up.
        let weight = if self.last_escape == Some(Escape::TooLong) { 1 } else { 10 };
        let often = self.last_escape.filter(|_| self.escaped * weight > self.completed);
        let never_ended = (self.has_unfinished && self.completed == 0).then_some(Escape::TooLong);
        self.given_up
            .as_ref()
            .map(|(escape, _)| *escape)
            .or(often)
            .or(never_ended)
            .filter(|_| self.failure.is_none())
    }

    /// Whether real threads could add nothing. What runs outside the scheduler can race only with those.
    pub(super) fn is_complete(&self) -> bool {
        self.escape().is_none() && (!self.met_outside || self.failure.is_some())
    }

    pub(super) fn exploration(&self) -> Exploration {
        Exploration {
            schedules: self.completed,
            distinct: self.behaviours.len() as u32,
            new_ones_still_came: u64::from(self.last_new) * 4 > u64::from(self.completed) * 3,
            depends_on_outside: self.met_outside,
            not_explored: self.escape().map(Escape::reason),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USUAL: Allowance = Allowance {
        schedules: None,
        time: Some(Duration::from_secs(2)),
        overtime: Duration::from_secs(1),
        least_schedules: 0,
        longest_schedule: None,
        most_failures_without_a_pass: 0,
        is_fixed: false,
        tells_of_races: true,
    };

    fn after(verdicts: impl IntoIterator<Item = (Verdict, u64)>) -> Tally {
        let mut tally = Tally { started: 1, ..Tally::default() };
        verdicts.into_iter().for_each(|(verdict, behaviour)| tally.count(verdict, behaviour));
        tally
    }

    #[test]
    fn a_test_is_left_when_its_time_is_up_or_nothing_new_comes() {
        let passes = |count: u64, kinds: u64| after((0..count).map(|index| (Verdict::Passed, index % kinds)));
        let (soon, late) = (Duration::from_secs(1), Duration::from_millis(2500));
        assert!(
            passes(1199, 2).wants_more(USUAL, soon, false) && !passes(1200, 2).wants_more(USUAL, soon, false)
        );
        assert!(passes(1200, 2).wants_more(Allowance { is_fixed: true, ..USUAL }, soon, false));
        assert!(
            passes(1200, 1200).wants_more(USUAL, soon, false)
                && !passes(1200, 1200).wants_more(USUAL, late, false)
        );
        assert!(passes(1200, 2).wants_more(USUAL, late, true));
        assert!(passes(1200, 1200).wants_more(Allowance { least_schedules: 1201, ..USUAL }, late, false));
        assert_eq!(
            [2, 1200].map(|kinds| passes(1200, kinds).exploration().new_ones_still_came),
            [false, true]
        );
    }

    #[test]
    fn a_test_that_mostly_escapes_is_not_explored() {
        let (blocked, long) =
            ((Verdict::Escaped(Escape::Blocked), 0), (Verdict::Escaped(Escape::TooLong), 0));
        assert!(!after([blocked; 2]).wants_more(USUAL, Duration::ZERO, false));
        assert!(after([long; 9]).wants_more(USUAL, Duration::ZERO, false));
        let brief = Allowance { longest_schedule: Some(Duration::ZERO), ..USUAL };
        assert!(!after([long]).wants_more(brief, Duration::ZERO, false));
        assert_eq!(after([long; 9]).escape(), Some(Escape::TooLong));
        assert_eq!(after([(Verdict::Passed, 0), long]).escape(), None);
        assert_eq!(after([(Verdict::Passed, 0); 50].into_iter().chain([blocked])).escape(), None);
    }

    #[test]
    fn a_schedule_that_is_cut_off_after_a_hold_does_not_count() {
        let unfinished = (Verdict::Unfinished, 0);
        let tally = after([unfinished; 2]);
        assert_eq!((tally.completed, tally.escape()), (0, Some(Escape::TooLong)));
        let tally = after([unfinished, (Verdict::Passed, 0), unfinished]);
        assert_eq!((tally.completed, tally.escape()), (1, None));
    }
}
