//! Takes one binary through the stages.

use anyhow::Result;
use kcsan_presets::Key;

use super::data::{TOGETHER, Test, TestIndex, Tested};
use super::plan::{self, Listing, TestPlan};
use super::search::{self, Budget, DelaySearch, ScheduleSearch, Search};
use super::services::Runner;
use super::{first_run, judge, orderings};
use crate::build::{Doctest, ProgramKind};
use crate::model::{Disturbance, TestResult};

/// What a binary has for the terminal, which shows one binary at a time.
pub(super) enum Message {
    Started { tests: usize },
    Output(String),
    Ended(Vec<TestResult>),
}

pub(super) fn run_binary(runner: Runner<'_>, tell: &dyn Fn(Message)) -> Result<()> {
    let mut listed = Vec::new();
    match plan::list(&runner)? {
        Listing::Tests(tests) => listed = tests,
        Listing::Help(text) => tell(Message::Output(text)),
        Listing::Failed(result) => tell(Message::Ended(vec![*result])),
    }
    run(TestPlan::of_binary(&runner, &listed), runner, tell)
}

pub(super) fn run_doctests(
    runner: Runner<'_>,
    doctests: &[(String, Doctest)],
    tell: &dyn Fn(Message),
) -> Result<()> {
    run(TestPlan::of_doctests(&runner, doctests), runner, tell)
}

fn run<'a>(plan: TestPlan<'a>, mut runner: Runner<'a>, tell: &dyn Fn(Message)) -> Result<()> {
    let (hunt, is_rustdoc) = (runner.hunt, runner.program.kind == ProgramKind::Rustdoc);
    if runner.arguments.only_lists {
        tell(Message::Output(plan.names.iter().map(|name| format!("{name}: test\n")).collect()));
        return Ok(());
    }
    if let Some(replay) = &hunt.replay {
        let jobs = plan.jobs.iter().flat_map(|job| job.tests.iter().map(|test| job.alone(test)));
        for job in jobs {
            if let Some(mut result) = search::replay(&runner, &job, replay)? {
                runner.report.add_races(&mut result);
                tell(Message::Started { tests: 1 });
                tell(Message::Ended(vec![result]));
            }
        }
        return Ok(());
    }
    tell(Message::Started { tests: plan.names.len() });
    if plan.names.is_empty() {
        return Ok(());
    }
    runner.report.tests = TestIndex::new(plan.names);

    let mut first = first_run::run(&runner, &plan.jobs)?;
    tell(Message::Output(std::mem::take(&mut first.output)));

    let tested = judge::judge(&runner, first, plan.jobs.first().filter(|_| !is_rustdoc))?;

    let proves_by_order = hunt.runs_clocks() && hunt.config.flag(Key::Strict);
    let by_watchpoint = tested.tests.iter().filter(|test| test.has_threads && !proves_by_order).count();
    let budget = Budget::new(hunt.effort, tested.elapsed, hunt.programs.len(), by_watchpoint);
    let tests = search(tested, budget, &runner)?;

    if let Some(table) = &hunt.orderings {
        orderings::weaken(&runner, table, &tests)?;
    }

    let mut results: Vec<TestResult> =
        tests.into_iter().map(|test| test.result).chain(plan.settled).collect();
    if is_rustdoc {
        results.sort_by(|a, b| a.name.cmp(&b.name));
    }
    let together = results.iter().position(|result| result.name == TOGETHER).map(|at| results.remove(at));
    results.extend(together.filter(|together| is_listed(&runner, together, &results)));
    results.iter_mut().for_each(|result| runner.report.add_races(result));
    tell(Message::Ended(results));
    Ok(())
}

/// The scheduler gets the tests first. Real delays are for those that it cannot hold, and for the races between tests.
fn search<'a>(tested: Tested<'a>, budget: Budget, runner: &Runner<'a>) -> Result<Vec<Test<'a>>> {
    let (hunt, whole, elapsed, used) =
        (runner.hunt, tested.whole.clone(), tested.elapsed, runner.stopwatch());
    if hunt.explores {
        return ScheduleSearch { is_explore: true }.search(tested, budget, runner);
    }
    // `explore` could not replay a schedule of a binary or an example.
    if !hunt.runs_clocks() || !hunt.runs_tests {
        return DelaySearch.search(tested, budget, runner);
    }
    let tests = ScheduleSearch { is_explore: false }.search(tested, budget, runner)?;
    DelaySearch.search(Tested { tests, whole, elapsed }, budget.after(used()), runner)
}

/// The tests together are listed, or warned of, only if they fail in a way that none of them does alone.
fn is_listed(runner: &Runner<'_>, together: &TestResult, alone: &[TestResult]) -> bool {
    let Some(Disturbance { status, seed, output }) = &together.under_delays else {
        return together.status.is_failure();
    };
    let is_new = alone.iter().filter_map(|test| test.under_delays.as_ref()).all(|own| own.status != *status);
    if is_new && !together.status.is_failure() {
        let id = &runner.program.id;
        runner.hunt.warn(format!(
            "the tests of {id} pass undisturbed, but not together under the detector's delays (--seed {seed})\n{output}"
        ));
    }
    is_new && together.status.is_failure()
}
