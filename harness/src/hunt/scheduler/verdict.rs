//! Decides what the end of one schedule means.

use std::os::unix::process::ExitStatusExt;

use kcsan_runtime::wire::schedule::{MOST_THREADS, Stop, Summary};

use crate::model::Status;
use crate::run::End;

/// A schedule that takes this many times the steps of any that has passed may never end.
pub(crate) const ENDLESS_FACTOR: u32 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Assertion,
    Crash,
    Deadlock,
    Spin,
}

/// Why the scheduler could not see a schedule to its end. It is no fault of the test's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Escape {
    TooLong,
    Blocked,
    Stopped(Stop),
    NoServer,
    /// It has failed, but not when it was replayed on its own.
    Unrepeatable,
    /// It has failed, and so does a schedule that passed before, or every schedule.
    AlwaysFails,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Passed,
    Failed(Failure),
    Escaped(Escape),
    /// It has failed after a hold, so it shows nothing but its races.
    Void,
    /// It has not come to its end, for which a hold or Ctrl-C may be to blame.
    Unfinished,
}

impl Failure {
    pub(crate) fn status(self) -> Status {
        match self {
            Self::Assertion => Status::Failed,
            Self::Crash => Status::Crashed,
            Self::Deadlock | Self::Spin => Status::TimedOut,
        }
    }
}

impl Escape {
    pub(crate) fn reason(self) -> String {
        match self {
            Self::TooLong => "it is too long, so only its start ran in chosen schedules",
            Self::Blocked | Self::Stopped(Stop::UNSEEN_WAIT) => "it blocks where the scheduler cannot see",
            Self::Stopped(Stop::TOO_MANY_THREADS) => return format!("it starts more than {MOST_THREADS} threads"),
            Self::Stopped(Stop::FOREIGN_THREAD) => "a library's own thread calls into it",
            Self::Stopped(Stop::SIGNAL) => "it handles a signal that comes at any time",
            Self::Stopped(Stop::UNSEEN_WAKE) => "it waits for something that the scheduler cannot see",
            Self::Stopped(Stop::CONTEST) => "it stages a race with `Contest`, which needs real threads",
            Self::Stopped(_) => "it cancels a thread, or uses a futex with priority inheritance",
            Self::NoServer => "its process did not fork for a schedule",
            Self::Unrepeatable => "it failed in schedules that did not fail again when they were replayed",
            Self::AlwaysFails => {
                "it fails whatever the schedule, so it cannot be run twice, or it needs real time or the other tests"
            }
        }
        .into()
    }
}

/// `longest_pass` is the most steps that a passing schedule of the test has taken, or 0.
pub(crate) fn judge(end: End, summary: &Summary, should_panic: bool, longest_pass: u32) -> Verdict {
    let failure = match end {
        End::Exited(status) if status.success() != should_panic => return Verdict::Passed,
        End::Exited(status) if status.signal().is_some() => Failure::Crash,
        End::Exited(_) => Failure::Assertion,
        End::Stopped(Stop::DEADLOCK) => Failure::Deadlock,
        End::Stopped(Stop::SPIN) => Failure::Spin,
        // One that still looks at a clock, or comes to new memory, may yet end.
        End::Stopped(Stop::TOO_MANY_STEPS)
            if (1..=summary.steps / ENDLESS_FACTOR).contains(&longest_pass)
                && summary.last_hopeful_step < summary.steps / 2 =>
        {
            Failure::Spin
        }
        End::Stopped(Stop::TOO_MANY_STEPS) | End::OutOfTime if summary.holds == 0 => {
            return Verdict::Escaped(Escape::TooLong);
        }
        End::Blocked if summary.holds == 0 => return Verdict::Escaped(Escape::Blocked),
        End::Stopped(stop) if summary.holds == 0 => return Verdict::Escaped(Escape::Stopped(stop)),
        End::NoServer => return Verdict::Escaped(Escape::NoServer),
        _ => return Verdict::Unfinished,
    };
    // A watchpoint may hold a thread for any length of time, which a correct test need not bear.
    if summary.holds == 0 { Verdict::Failed(failure) } else { Verdict::Void }
}

#[cfg(test)]
mod tests {
    use std::process::ExitStatus;

    use super::*;

    #[test]
    fn only_what_no_correct_test_does_is_a_failure() {
        let exited = |status| End::Exited(ExitStatus::from_raw(status));
        let (long, cut) =
            (Summary { steps: 1_000_000, ..Summary::default() }, End::Stopped(Stop::TOO_MANY_STEPS));
        for (end, summary, should_panic, longest_pass, expected) in [
            (exited(0), long, false, 0, Verdict::Passed),
            (exited(101 << 8), long, true, 0, Verdict::Passed),
            (exited(0), long, true, 0, Verdict::Failed(Failure::Assertion)),
            (exited(libc::SIGSEGV), long, false, 0, Verdict::Failed(Failure::Crash)),
            (exited(101 << 8), Summary { holds: 1, ..long }, false, 0, Verdict::Void),
            (End::Stopped(Stop::DEADLOCK), long, false, 0, Verdict::Failed(Failure::Deadlock)),
            (cut, long, false, 500, Verdict::Failed(Failure::Spin)),
            (cut, long, false, 0, Verdict::Escaped(Escape::TooLong)),
            (cut, long, false, 900_000, Verdict::Escaped(Escape::TooLong)),
            (
                cut,
                Summary { last_hopeful_step: 999_000, ..long },
                false,
                500,
                Verdict::Escaped(Escape::TooLong),
            ),
            (End::Blocked, long, false, 500, Verdict::Escaped(Escape::Blocked)),
            (End::OutOfTime, Summary { holds: 1, ..long }, false, 0, Verdict::Unfinished),
            (End::Interrupted, long, false, 500, Verdict::Unfinished),
        ] {
            assert_eq!(judge(end, &summary, should_panic, longest_pass), expected, "{end:?} {summary:?}");
        }
    }
}
