//! The third stage: decides which failures of the first run count.

mod control;
mod handover;

use std::collections::HashMap;

use anyhow::Result;

use self::control::{Cause, Judge};
use super::data::{Batch, FirstRuns, Job, TOGETHER, Test, Tested};
use super::services::{RunOptions, Runner};
use crate::model::Status;
use crate::run::Need;

/// `whole` is the job of all the tests, if they can share a process.
pub(super) fn judge<'a>(
    runner: &Runner<'a>,
    runs: FirstRuns<'a>,
    whole: Option<&Job<'a>>,
) -> Result<Tested<'a>> {
    let (mut tests, mut suspects) = (Vec::new(), Vec::new());
    for Batch { job, neighbours, exits, threaded, suspects: seen } in runs.batches {
        let alone = (job.tests.len() == 1).then_some(job.tests[0]);
        suspects.extend(seen.into_iter().map(|suspect| (alone, suspect)));
        let (mut exits, passes): (HashMap<_, _>, HashMap<_, _>) =
            exits.into_iter().partition(|(_, exit)| exit.is_failure());
        let causes = Judge(runner).retry(&job, &mut exits, &neighbours)?;
        exits.extend(passes);
        for name in job.tests.iter().copied().chain([TOGETHER]) {
            let Some(exit) = exits.remove(name) else { continue };
            let mut test = Test {
                job: job.alone(name),
                result: runner.report.result(name, exit.status),
                first_run: exit.elapsed,
                has_threads: threaded.contains(name),
                is_exclusive: false,
                is_done: name == TOGETHER || [Status::Ignored, Status::TimedOut].contains(&exit.status),
                suspects: Vec::new(),
            };
            test.result.runs = (exit.status != Status::Ignored).into();
            test.result.seconds = exit.elapsed.as_secs_f64();
            match causes.get(name) {
                None => {}
                Some(Cause::Test) => test.result.output = Some(exit.output),
                Some(Cause::Detector) => runner.report.record_disturbance(&mut test.result, exit),
                Some(Cause::Neighbour) => {
                    let id = &runner.program.id;
                    runner.hunt.warn(format!(
                        "test {name} in {id} failed beside the tests of another binary, and was checked alone"
                    ));
                    // It may not have got far, so it needs a first run of its own.
                    let again =
                        runner.run(&test.job, RunOptions::default(), &runner.admit(Need::Exclusive))?;
                    test.suspects.extend(again.into_iter().flat_map(|run| run.suspects));
                    (test.result.status, test.has_threads, test.is_exclusive) = (Status::Passed, true, true);
                }
            }
            tests.push(test);
        }
    }
    let whole = whole.and_then(|whole| handover::passing(whole, &tests));
    let mut tested = Tested { tests, whole, elapsed: runs.elapsed };
    handover::add_together(&mut tested, runner.report.result(TOGETHER, Status::Passed));
    handover::share_out(&mut tested, suspects, &runner.report.tests);
    Ok(tested)
}
