//! All that the runs of one invocation share.

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

use kcsan_runtime::wire::Settings;

use super::effort::Effort;
use super::rerun::Rerun;
use crate::config::filter::Filter;
use crate::evidence::naming::Namer;
use crate::model::partition::Partition;
use crate::model::{Disturbance, Outcome, Race, TestResult};
use crate::verdict::findings::Findings;
use crate::verdict::snapshot::Snapshot;

/// What has just happened, for the terminal.
pub enum Progress<'a> {
    Binary {
        id: &'a str,
        tests: usize,
    },
    Test(&'a TestResult),
    /// A race that nothing accounts for, when it is first seen.
    Race(&'a Race),
    /// What a test printed, if the user asked to see it.
    Output(&'a str),
    TroubleTogether {
        id: &'a str,
        trouble: &'a Disturbance,
    },
}

pub type Observer<'a> = &'a (dyn Fn(Progress<'_>) + Sync);

/// All that the runs of one invocation share.
pub(crate) struct Hunt<'a> {
    pub(crate) settings: Settings,
    pub(crate) scouts: bool,
    pub(crate) effort: Effort,
    pub(crate) seed: u64,
    pub(crate) fresh: bool,
    pub(crate) partition: Option<Partition>,
    /// The first run gets our own streams and no time limit.
    pub(crate) is_interactive: bool,
    pub(crate) shows_output: bool,
    pub(crate) preset: &'a str,
    pub(crate) output: &'a Path,
    pub(crate) filter: Filter,
    pub(crate) snapshot: Option<&'a Snapshot>,
    pub(crate) rerun: Rerun,
    pub(crate) observer: Observer<'a>,
    pub(crate) namer: Mutex<Namer>,
    pub(crate) findings: Mutex<Findings>,
    pub(crate) outcome: Mutex<Outcome>,
    /// Runs share it, but for one that checks a failure.
    pub(crate) machine: RwLock<()>,
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Hunt<'_> {
    pub(crate) fn into_outcome(self) -> Outcome {
        let (mut outcome, findings) = (std::mem::take(&mut *lock(&self.outcome)), lock(&self.findings));
        (outcome.races, outcome.suppressed) = findings.sorted();
        outcome.filters = self.filter.usage(findings.rule_hits());
        outcome.tests.sort_by(|a, b| (&a.binary, &a.name).cmp(&(&b.binary, &b.name)));
        outcome.suspects.sort_by(|a, b| a.test.cmp(&b.test));
        outcome
            .checked
            .not_instrumented
            .extend(self.filter.territories.iter().filter_map(|territory| territory.opted_out_as.clone()));
        outcome
    }
}
