//! All that the runs of one invocation share.

use std::path::Path;
use std::sync::Mutex;

use kcsan_presets::{Config, Key};

use super::effort::Effort;
use super::ledger::Ledger;
use super::machine::{Machine, lock};
use super::rerun::Rerun;
use crate::build::Program;
use crate::config::filter::Filter;
use crate::evidence::limitations;
use crate::evidence::naming::Namer;
use crate::model::partition::Partition;
use crate::model::{Outcome, Race, Status, TestResult};
use crate::verdict::findings::Findings;
use crate::verdict::merge::NOTHING_CHECKED;
use crate::verdict::snapshot::Snapshot;

/// What has just happened, for the terminal.
///
/// Binaries run side by side, but are told of one after another. Only races come out of turn.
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
    /// What a test printed, if the user asked to see it.
    Output(&'a str),
}

pub type Observer<'a> = &'a (dyn Fn(Progress<'_>) + Sync);

pub(crate) struct Hunt<'a> {
    pub(crate) programs: &'a [Program],
    pub(crate) config: &'a Config,
    pub(crate) effort: Effort,
    pub(crate) seed: u64,
    pub(crate) fresh: bool,
    pub(crate) partition: Option<Partition>,
    /// The first run gets our own streams and no time limit.
    pub(crate) is_interactive: bool,
    pub(crate) shows_output: bool,
    pub(crate) output: &'a Path,
    pub(crate) filter: Filter,
    pub(crate) snapshot: Option<&'a Snapshot>,
    pub(crate) rerun: Rerun,
    pub(crate) observer: Observer<'a>,
    pub(crate) findings: Mutex<Findings>,
    pub(crate) outcome: Mutex<Outcome>,
    pub(crate) coverage: Mutex<Coverage>,
    pub(crate) machine: Machine,
    /// For `orderings`.
    pub(crate) ledger: Option<Ledger>,
}

/// What any of the runs did, by which we tell whether they checked anything.
#[derive(Default)]
pub(crate) struct Coverage {
    pub(super) was_enabled: bool,
    pub(super) had_threads: bool,
    /// Bits of `wire::limitation`.
    pub(super) limitations: u32,
    /// Tests matched, though this shard may hold none of them, or they were only to be listed.
    pub(super) had_tests: bool,
}

impl Hunt<'_> {
    pub(super) fn scouts(&self) -> bool {
        self.config.flag(Key::Scout)
    }

    pub(super) fn warn(&self, warning: String) {
        lock(&self.outcome).warnings.push(warning);
    }

    pub(super) fn into_outcome(self) -> Outcome {
        let (mut outcome, findings) = (std::mem::take(&mut *lock(&self.outcome)), lock(&self.findings));
        (outcome.races, outcome.suppressed) = findings.sorted();
        let namer = || Namer::new(self.filter.root.clone(), self.config);
        outcome.orderings = self.ledger.as_ref().map(|ledger| ledger.sorted(&mut namer()));
        outcome.filters = self.filter.usage(findings.rule_hits());
        outcome.tests.sort_by(|a, b| (&a.binary, &a.name).cmp(&(&b.binary, &b.name)));
        outcome.suspects.sort_by(|a, b| a.test.cmp(&b.test));
        outcome
            .checked
            .not_instrumented
            .extend(self.filter.territories.iter().filter_map(|territory| territory.opted_out_as.clone()));
        if self.config.flag(Key::Strict) {
            outcome.warnings.extend(limitations::warnings(
                lock(&self.coverage).limitations,
                self.config.flag(Key::WeakMemory),
            ));
        }
        let cause = self.why_nothing_was_checked(&outcome);
        outcome.warnings.extend(cause.map(|cause| format!("{NOTHING_CHECKED}: {cause}")));
        outcome
    }

    fn why_nothing_was_checked(&self, outcome: &Outcome) -> Option<&'static str> {
        let coverage = lock(&self.coverage);
        let is_quiet = outcome.races.is_empty() && outcome.suppressed.is_empty();
        let all = |status| outcome.tests.iter().all(|test| test.status == status);
        let causes = [
            (!coverage.had_tests && outcome.tests.is_empty(), "no test matched"),
            (!outcome.tests.is_empty() && all(Status::Ignored), "every test that matched is ignored"),
            (
                outcome.checked.runs > 0 && !coverage.was_enabled,
                "detection was never switched on, since KCSAN_EARLY_ENABLE is off",
            ),
            (outcome.checked.runs > 0 && !coverage.had_threads, "no test ran two threads"),
        ];
        let is_told = is_quiet && !self.programs.is_empty() && !outcome.interrupted;
        causes.into_iter().find(|&(holds, _)| holds && is_told).map(|(_, cause)| cause)
    }
}
