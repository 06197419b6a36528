//! What one process runs: some tests of a libtest binary, a doctest, or a whole program.

use crate::build::DoctestSource;
use crate::run::Launch;

#[derive(Clone)]
pub(super) struct Job<'a> {
    pub(super) launch: &'a Launch,
    /// In the order in which they are listed.
    pub(super) tests: Vec<&'a str>,
    /// They are just what the user's filters choose.
    pub(super) is_all: bool,
    /// How many of them may run at once.
    pub(super) threads: usize,
    pub(super) should_panic: bool,
    pub(super) doctest: Option<&'a DoctestSource>,
}

impl<'a> Job<'a> {
    pub(super) fn single(launch: &'a Launch, test: &'a str) -> Self {
        Self::of(launch, vec![test], 1)
    }

    pub(super) fn of(launch: &'a Launch, tests: Vec<&'a str>, threads: usize) -> Self {
        Self { launch, tests, is_all: false, threads, should_panic: false, doctest: None }
    }

    pub(super) fn at_once(&self) -> usize {
        self.threads.min(self.tests.len())
    }

    pub(super) fn only(&self, tests: Vec<&'a str>) -> Self {
        Self { is_all: self.is_all && tests.len() == self.tests.len(), tests, ..*self }
    }

    /// In parts whose names fit on a command line.
    pub(super) fn split(self) -> Vec<Self> {
        const MOST_NAMED: usize = 4096;
        if self.is_all {
            return vec![self];
        }
        self.tests.chunks(MOST_NAMED).map(|tests| self.only(tests.to_vec())).collect()
    }
}
