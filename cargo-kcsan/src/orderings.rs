//! `orderings`.

use anyhow::{Result, ensure};
use kcsan_harness::__cli::{Invocation, Mode};
use kcsan_harness::Verdict;

use crate::args::OrderingsArgs;
use crate::hunt;
use crate::output::{Stream, orderings};

const TOO_FEW_TESTED: u8 = 1;

/// Returns the exit code.
pub fn run(OrderingsArgs { fail_under, exclude_tests, test }: &OrderingsArgs) -> Result<u8> {
    let mut harness = test.harness();
    if !test.names_preset() && !Invocation::new(&harness)?.checks_orderings() {
        harness = harness.preset("weak-memory");
    }
    ensure!(
        Invocation::new(&harness)?.checks_orderings(),
        "`orderings` needs the rules of the weak-memory preset: KCSAN_WEAK_MEMORY on, and KCSAN_REPORT_VALUE_CHANGE_ONLY off"
    );
    let outcome =
        hunt::run(&harness, Mode::Orderings { excludes_tests: *exclude_tests }, &test.hunt, test.partition)?;
    let all = outcome.orderings.as_deref().unwrap_or_default();
    // If no ordering was found, none was checked, so the share is 0.
    let (needed, halves) = orderings::share(all);
    let is_short = |percent: &f64| (needed as f64) * 100.0 < percent * halves.max(1) as f64;
    match fail_under.filter(is_short) {
        Some(percent) if outcome.verdict() == Verdict::Clean => {
            _ = Stream::Stderr
                .write(&format!("error: {}, which is under {percent}%\n", orderings::total(all)));
            Ok(TOO_FEW_TESTED)
        }
        _ => Ok(outcome.verdict().exit_code()),
    }
}
