//! What one process runs: some tests of a libtest binary, a doctest, or a whole program.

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
}

impl<'a> Job<'a> {
    pub(super) fn single(launch: &'a Launch, test: &'a str) -> Self {
        Self { launch, tests: vec![test], is_all: false, threads: 1, should_panic: false }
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
