//! Describes what went wrong, in the same words for every format. The text is not yet escaped.

use kcsan_harness::{Outcome, Status, TestResult};

/// Something other than a new race that fails the run.
pub struct Problem {
    pub title: String,
    pub detail: String,
}

impl Problem {
    /// The title and the command that replays the failure, which must outlast any clipping of the detail.
    pub fn summary(&self) -> String {
        let replay = self.detail.lines().next_back().filter(|line| line.starts_with("replay it: "));
        replay.map_or_else(|| self.title.clone(), |replay| format!("{}\n{replay}", self.title))
    }
}

pub fn problems(outcome: &Outcome) -> Vec<Problem> {
    run_problems(outcome).into_iter().chain(outcome.tests.iter().filter_map(test_problem)).collect()
}

/// The problems that belong to no single test.
pub fn run_problems(outcome: &Outcome) -> Vec<Problem> {
    let required = outcome.unseen.iter().filter(|race| race.required).map(|race| Problem {
        title: format!("required race did not show: {}", race.title),
        detail: "If it was mended, remove it from the snapshot.".into(),
    });
    let stops =
        [(outcome.build_failed, "the build failed"), (outcome.interrupted, "the run was interrupted")];
    let stops = stops.into_iter().filter(|&(happened, _)| happened).map(|(_, title)| Problem {
        title: title.into(),
        detail: "Not all tests ran. See the log of the run.".into(),
    });
    required.chain(stops).collect()
}

pub fn test_problem(test: &TestResult) -> Option<Problem> {
    let what = match test.status {
        Status::TimedOut => "timed out",
        Status::Crashed => "crashed",
        status if status.is_failure() => "failed",
        _ => return None,
    };
    let title = format!("test {} in {} {what}", test.name, test.binary);
    Some(Problem { title, detail: test.output.clone().unwrap_or_default() })
}

/// The pieces that fit in `limit` bytes, with an ellipsis if some did not. No piece is split.
pub(super) fn clipped(pieces: impl Iterator<Item = String>, limit: usize) -> String {
    const ELLIPSIS: &str = "...";
    let mut text = String::new();
    for piece in pieces {
        if text.len() + piece.len() + ELLIPSIS.len() > limit {
            return text + ELLIPSIS;
        }
        text += &piece;
    }
    text
}

#[cfg(test)]
mod tests {
    use kcsan_harness::UnseenRace;

    use super::*;
    use crate::output::samples::outcome;

    #[test]
    fn everything_that_fails_a_run_is_a_problem() {
        let mut outcome = outcome(0);
        outcome.unseen = vec![UnseenRace::default(); 2];
        assert!(problems(&outcome).is_empty());
        (outcome.unseen[0].required, outcome.unseen[0].title) = (true, "a".into());
        (outcome.build_failed, outcome.tests[0].status) = (true, Status::TimedOut);
        assert_eq!(
            problems(&outcome).into_iter().map(|problem| problem.title).collect::<Vec<_>>(),
            ["required race did not show: a", "the build failed", "test racy in demo::lib timed out"]
        );
    }
}
