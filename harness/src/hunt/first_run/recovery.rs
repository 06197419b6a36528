//! Decides what is left to run when a process ends before its tests do, and which test is to blame.

use crate::hunt::data::{Exit, TOGETHER};
use crate::hunt::services::RunResult;
use crate::model::Status;

#[derive(Default)]
pub(super) struct Recovery<'a> {
    /// These tests were running when the process ended.
    pub(super) rerun_alone: Vec<&'a str>,
    pub(super) unstarted: Vec<&'a str>,
    /// This test takes the failure of the process.
    culprit: Option<&'a str>,
}

impl<'a> Recovery<'a> {
    pub(super) fn of(tests: &[&'a str], threads: usize, run: &RunResult<'a>) -> Self {
        let status = run.process.status;
        let mut running: Vec<&str> =
            tests.iter().copied().filter(|test| !run.tests.contains_key(test)).collect();
        // libtest starts tests in the order of its list.
        let unstarted = running.split_off(threads.min(running.len()));
        let is_explained = !status.is_failure()
            || tests.len() == 1
            || (running.is_empty() && status == Status::Failed && run.tests.values().any(Exit::is_failure));
        let sole = running.first().copied().filter(|_| threads == 1 || running.len() + unstarted.len() == 1);
        let culprit = (!is_explained).then(|| run.crashed.or(sole).unwrap_or(TOGETHER));
        running.retain(|&test| Some(test) != culprit);
        Self { rerun_alone: running, unstarted, culprit }
    }

    /// The tests together are not to blame if one of them fails alone in the same way.
    pub(super) fn blame(&self, process: Status, mut reruns: impl Iterator<Item = Status>) -> Option<&'a str> {
        self.culprit.filter(|&culprit| culprit != TOGETHER || !reruns.any(|status| status == process))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Status::{Crashed, Failed, Passed, TimedOut};

    #[test]
    fn the_tests_that_did_not_end_run_again_and_one_takes_the_blame() {
        // The tests a, b, c and d run on two threads. Those that run again all end as `again` says.
        for (process, ended, crashed, again, expected) in [
            (Passed, "a b c d", None, Passed, ("", "", None)),
            (Passed, "a", None, Passed, ("b c", "d", None)),
            (Crashed, "a", None, Crashed, ("b c", "d", None)),
            (Crashed, "a", Some("c"), Passed, ("b", "d", Some("c"))),
            (TimedOut, "a b d", None, Passed, ("", "", Some("c"))),
            (TimedOut, "a b", None, Passed, ("c d", "", Some(TOGETHER))),
            (TimedOut, "a b", None, TimedOut, ("c d", "", None)),
            (Failed, "a b c d", None, Passed, ("", "", Some(TOGETHER))),
        ] {
            let tests = ended.split(' ').map(|test| (test, Exit::default())).collect();
            let process = Exit { status: process, ..Exit::default() };
            let run = RunResult { process, tests, crashed, ..RunResult::default() };
            let next = Recovery::of(&["a", "b", "c", "d"], 2, &run);
            let blamed = next.blame(run.process.status, next.rerun_alone.iter().map(|_| again));
            assert_eq!((&*next.rerun_alone.join(" "), &*next.unstarted.join(" "), blamed), expected);
        }
    }
}
