//! What the terminal is told while the tests run.

use crate::model::{Race, TestResult};

/// What has just happened, for the terminal.
///
/// Binaries run side by side, but their progress comes one binary after another. Races come at once.
pub enum Progress<'a> {
    Binary {
        id: &'a str,
        tests: usize,
    },
    /// A test that has had all its runs. It is racing if it has [`races`](TestResult::races).
    Test(&'a TestResult),
    /// A race that nothing accounts for, when it is first seen.
    Race(&'a Race),
    /// How far `orderings` has got in the tests of a binary, and in all.
    Weakening {
        id: &'a str,
        done: usize,
        tests: usize,
        needed: usize,
        orderings: usize,
    },
    /// How many schedules a test has had so far.
    Exploring {
        test: &'a str,
        schedules: u32,
    },
    /// What a test printed, if the user asked to see it.
    Output(&'a str),
}

pub type Observer<'a> = &'a (dyn Fn(Progress<'_>) + Sync);
