//! What one process runs: some tests of a libtest binary, a doctest, or a whole program.

use crate::build::DoctestSource;
use crate::run::Launch;

/// The name under which we list what no single test of a binary is to blame for.
pub(crate) const TOGETHER: &str = "(tests together)";

#[derive(Clone)]
pub(crate) struct Job<'a> {
    pub(crate) launch: &'a Launch,
    /// The tests, in the order in which the binary lists them.
    pub(crate) tests: Vec<&'a str>,
    /// The user's filters choose exactly these tests, so the command line need not name them.
    pub(crate) is_all: bool,
    /// How many of the tests may run at once.
    pub(crate) threads: usize,
    pub(crate) should_panic: bool,
    pub(crate) doctest: Option<&'a DoctestSource>,
}

impl<'a> Job<'a> {
    pub(crate) fn new(launch: &'a Launch, tests: Vec<&'a str>) -> Self {
        Self { launch, tests, is_all: false, threads: 1, should_panic: false, doctest: None }
    }

    pub(crate) fn at_once(&self) -> usize {
        self.threads.min(self.tests.len())
    }

    pub(crate) fn only(&self, tests: Vec<&'a str>) -> Self {
        Self { is_all: self.is_all && tests.len() == self.tests.len(), tests, ..*self }
    }

    /// The job of one of its tests. [`TOGETHER`] stands for all of them.
    pub(crate) fn alone(&self, test: &'a str) -> Self {
        match test {
            TOGETHER => self.clone(),
            _ => Self { tests: vec![test], is_all: false, threads: 1, ..*self },
        }
    }

    /// Splits it into jobs whose names fit on a command line.
    pub(crate) fn split(self) -> Vec<Self> {
        const MOST_NAMED: usize = 4096;
        if self.is_all {
            return vec![self];
        }
        self.tests.chunks(MOST_NAMED).map(|tests| self.only(tests.to_vec())).collect()
    }
}
