//! What is known of a binary's tests after their first run, before and after their failures are judged.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use kcsan_runtime::wire;

use super::{Exit, Job, TOGETHER};
use crate::model::TestResult;
use crate::run::events::Modules;

/// A suspect as the runtime logged it, with the files that its addresses point into.
pub(crate) type RawSuspect = (wire::Suspect, Modules);

/// The two sites of a suspect or a race, the lower first.
pub(crate) type SitePair = (u32, u32);

pub(crate) fn site_pair(a: u32, b: u32) -> SitePair {
    (a.min(b), a.max(b))
}

/// The tests that had their first run in one process.
pub(crate) struct Batch<'a> {
    pub(crate) job: Job<'a>,
    /// The other binaries that ran at the same time, by their indices.
    pub(crate) neighbours: BTreeSet<usize>,
    pub(crate) exits: HashMap<&'a str, Exit>,
    /// The tests that started a thread or a process, or set a signal handler.
    pub(crate) threaded: HashSet<&'a str>,
    pub(crate) suspects: Vec<RawSuspect>,
}

#[derive(Default)]
pub(crate) struct FirstRuns<'a> {
    pub(crate) batches: Vec<Batch<'a>>,
    pub(crate) elapsed: Duration,
    /// What the tests printed, if the user asked to see it.
    pub(crate) output: String,
}

/// One test whose first run has been judged. A search brings it up to date.
pub(crate) struct Test<'a> {
    /// The job that runs it again.
    pub(crate) job: Job<'a>,
    /// Its `runs` and `seconds` include the first run.
    pub(crate) result: TestResult,
    pub(crate) first_run: Duration,
    pub(crate) has_threads: bool,
    /// It collides with other processes, so nothing may run beside it.
    pub(crate) is_exclusive: bool,
    /// It is ignored, hangs or cannot be run twice, so it gets no further runs.
    pub(crate) is_done: bool,
    /// An earlier search has done all that is to be done, so the next one leaves it alone.
    pub(crate) is_searched: bool,
    /// The suspects of its first run.
    pub(crate) suspects: Vec<RawSuspect>,
}

impl Test<'_> {
    /// Whether it stands for all tests of the binary in one process, and so for the races between them.
    pub(crate) fn is_together(&self) -> bool {
        self.result.name == TOGETHER
    }
}

pub(crate) struct Tested<'a> {
    pub(crate) tests: Vec<Test<'a>>,
    /// The job of all tests that passed, if they can share a process.
    pub(crate) whole: Option<Job<'a>>,
    /// How long the first runs took in all.
    pub(crate) elapsed: Duration,
}
