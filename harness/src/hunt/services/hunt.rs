//! The options of one invocation, and the outcome that its binaries add to.

use std::path::Path;
use std::sync::Mutex;

use kcsan_presets::{Config, Key};

use super::rerun::Rerun;
use crate::build::Program;
use crate::config::filter::Filter;
use crate::evidence::limitations;
use crate::evidence::naming::Namer;
use crate::hunt::data::{Effort, Observer};
use crate::model::partition::Partition;
use crate::model::schedule::Replay;
use crate::model::{Outcome, Status};
use crate::run::{Processors, lock};
use crate::verdict::findings::Findings;
use crate::verdict::merge::NOTHING_CHECKED;
use crate::verdict::orderings::OrderingTable;
use crate::verdict::snapshot::Snapshot;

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
    pub(crate) processors: Processors,
    /// Only `cargo kcsan orderings` has this.
    pub(crate) orderings: Option<OrderingTable>,
    /// The programs are tests, and not a binary or an example.
    pub(crate) runs_tests: bool,
    /// The command is `explore`.
    pub(crate) explores: bool,
    pub(crate) replay: Option<Replay>,
    /// The command that the replayed test is to run under first.
    pub(crate) debugger: Option<Vec<String>>,
    /// Why the schedule of `--replay` does not hold here.
    pub(crate) refusal: Mutex<Option<String>>,
}

/// What the runs have done. It tells us whether they checked anything.
#[derive(Default)]
pub(crate) struct Coverage {
    pub(crate) was_enabled: bool,
    pub(crate) had_threads: bool,
    /// Bits of `wire::limitation`.
    pub(crate) limitations: u32,
    /// Some test matched the filters, even if it is in another shard or was only listed.
    pub(crate) had_tests: bool,
}

impl Hunt<'_> {
    pub(crate) fn runs_clocks(&self) -> bool {
        self.config.flag(Key::Clocks)
    }

    pub(crate) fn warn(&self, warning: String) {
        lock(&self.outcome).warnings.push(warning);
    }

    pub(crate) fn refuse(&self, reason: String) {
        lock(&self.refusal).get_or_insert(reason);
    }

    pub(crate) fn into_outcome(self) -> Outcome {
        let (mut outcome, findings) = (std::mem::take(&mut *lock(&self.outcome)), lock(&self.findings));
        (outcome.races, outcome.suppressed) = findings.sorted();
        let namer = || Namer::new(self.filter.root.clone(), self.config);
        outcome.orderings = self.orderings.as_ref().map(|table| table.sorted(&mut namer()));
        outcome.filters = self.filter.usage(findings.rule_hits());
        outcome.tests.sort_by(|a, b| (&a.binary, &a.name).cmp(&(&b.binary, &b.name)));
        outcome.suspects.sort_by(|a, b| a.test.cmp(&b.test));
        outcome
            .checked
            .not_instrumented
            .extend(self.filter.source_trees.iter().filter_map(|tree| tree.opted_out_as.clone()));
        if self.config.flag(Key::Strict) {
            outcome.warnings.extend(limitations::warnings(
                lock(&self.coverage).limitations,
                self.config.flag(Key::WeakMemory),
            ));
        }
        if outcome.races.iter().any(|race| race.is_nameless()) {
            let warning = "a race has no names, so it may stand for several, and no snapshot can record it. Is its code stripped?";
            outcome.warnings.push(warning.into());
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
