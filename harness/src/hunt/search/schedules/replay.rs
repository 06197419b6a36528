//! `--replay`: runs one test once, in a schedule that an earlier invocation has found.

use std::time::Duration;

use anyhow::Result;
use kcsan_runtime::wire::schedule::Decision;

use crate::hunt::data::Job;
use crate::hunt::scheduler::Executor;
use crate::hunt::scheduler::Verdict;
use crate::hunt::services::{RunOptions, Runner};
use crate::model::schedule::Replay;
use crate::model::{Status, TestResult};
use crate::run::{Limits, Need, run_in_debugger};

/// Returns nothing for another test than the schedule's. If the schedule cannot hold, the hunt is told why.
pub(crate) fn replay<'a>(runner: &Runner<'a>, job: &Job<'a>, replay: &Replay) -> Result<Option<TestResult>> {
    let (hunt, report, name) = (runner.hunt, &runner.report, job.tests[0]);
    if report.test_id(name) != replay.origin.test {
        return Ok(None);
    }
    let origin = report.origin(job);
    if origin.has_stale_reads != replay.origin.has_stale_reads {
        let which = if origin.has_stale_reads { "without" } else { "under" };
        hunt.refuse(format!("the schedule was found {which} `--preset weak-memory`, and holds only there"));
        return Ok(None);
    } else if origin.build != replay.origin.build {
        hunt.refuse(format!(
            "the schedule is for another build of {}: its source, its flags, the toolchain or this tool has changed. Explore again",
            runner.program.id
        ));
        return Ok(None);
    }
    let mut result = TestResult { runs: 1, ..report.result(name, Status::Passed) };
    let _alone = runner.admit(Need::Exclusive);
    if let Some(debugger) = &hunt.debugger {
        let options = RunOptions { is_uncaptured: true, ..RunOptions::default() };
        run_in_debugger(&runner.trial(job, options), &replay.schedule, debugger)?;
    }
    let time = hunt.effort.timeout(None);
    let mut executor =
        Executor::start(runner, job, Limits { time, blocked: time.min(Duration::from_secs(10)) }, &[])?;
    // The search has made sure that a schedule which reaches its limit of steps is endless.
    executor.longest_pass = 1;
    let run = executor.run(&replay.schedule);
    let account = executor.account(&replay.schedule, &run, &[]);
    let mut has_raced = false;
    for raw in &run.races {
        let commands = executor.server.session.filter_commands();
        has_raced |= report.record_race_in(job, raw, &commands, Some(&account.word)) == Some(true);
    }
    report.count_session(&executor.server.session);
    report.count_schedules(1);
    let taken = executor.decisions(&run).filter(|_| replay.schedule.is_scripted());
    if let Some((number, Decision { thread, step, .. })) =
        taken.and_then(|taken| first_missed(&replay.schedule.script, &taken))
    {
        hunt.warn(format!(
            "the replay left its schedule at decision {number}, which is step {step} of thread {thread}"
        ));
    }
    match run.verdict {
        Verdict::Failed(failure) => {
            (result.status, result.output) =
                (failure.status(), Some(format!("{}\n{}", account.story, account.output)));
        }
        Verdict::Escaped(escape) => hunt.warn(format!("the replay did not end: {}", escape.reason())),
        _ if !has_raced => hunt.warn(format!("test {name} did not go wrong in the replay")),
        _ => {}
    }
    if has_raced || result.status.is_failure() {
        (result.schedule, result.story) = (Some(account.word), Some(account.story));
    }
    Ok(Some(result))
}

/// The first decision of the script that was not taken in its turn, with its number from 1.
fn first_missed(script: &[Decision], taken: &[Decision]) -> Option<(usize, Decision)> {
    let index = (0..script.len()).find(|&index| taken.get(index) != Some(&script[index]))?;
    Some((index + 1, script[index]))
}
