//! The third stage: decides which failures of the first run count. A failure counts, unless a control
//! shows that we caused it.

mod controls;
mod experiment;
mod handover;

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;

use self::controls::{Cause, Controls};
use super::data::{Batch, Exit, FirstRuns, Job, TOGETHER, Test, Tested, excerpt};
use super::services::{RunOptions, Runner};
use crate::base::interrupt;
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
        let causes = explain(runner, &job, &mut exits, &neighbours)?;
        exits.extend(passes);
        for name in job.tests.iter().copied().chain([TOGETHER]) {
            let Some(exit) = exits.remove(name) else { continue };
            let mut test = Test {
                job: job.alone(name),
                result: runner.report.result(name, exit.status),
                first_run: exit.elapsed,
                has_threads: threaded.contains(name),
                is_exclusive: false,
                is_searched: false,
                is_done: name == TOGETHER || [Status::Ignored, Status::TimedOut].contains(&exit.status),
                suspects: Vec::new(),
            };
            test.result.runs = (exit.status != Status::Ignored).into();
            test.result.seconds = exit.elapsed.as_secs_f64();
            match causes.get(name) {
                None => test.result.output = exit.is_failure().then_some(exit.output),
                Some(Cause::Detector) => runner.report.record_disturbance(&mut test.result, exit),
                Some(Cause::Neighbour) => {
                    let id = &runner.program.id;
                    runner.hunt.warn(format!(
                        "test {name} in {id} failed beside the tests of another binary, and was checked alone"
                    ));
                    // It may not have got far, so it needs a first run of its own, and that one decides.
                    let again =
                        runner.run(&test.job, RunOptions::default(), &runner.admit(Need::Exclusive))?;
                    let (exit, suspects) =
                        again.map_or((exit, Vec::new()), |run| (run.process, run.suspects));
                    (test.result.status, test.suspects) = (exit.status, suspects);
                    test.result.output = exit.is_failure().then(|| excerpt(&exit.output));
                    (test.has_threads, test.is_exclusive) = (true, true);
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

/// Returns the failures that we caused. The outputs of the others may be replaced by fuller ones.
fn explain<'a>(
    runner: &Runner<'a>,
    job: &Job<'a>,
    failures: &mut HashMap<&'a str, Exit>,
    neighbours: &BTreeSet<usize>,
) -> Result<HashMap<&'a str, Cause>> {
    // A test that did not finish is never excused, and it would hang in the controls of the others.
    let hangs = |exit: &Exit| exit.status == Status::TimedOut && !exit.is_fatal;
    if failures.values().all(hangs) || runner.hunt.is_interactive || interrupt::is_requested() {
        return Ok(HashMap::new());
    }
    let controls = Controls::new(runner);
    let causes =
        if failures.values().any(hangs) { None } else { controls.causes(job, failures, neighbours)? };
    let (has_passed, causes) = (causes.is_some(), causes.unwrap_or_default());
    for (&test, exit) in
        failures.iter_mut().filter(|(test, exit)| !causes.contains_key(*test) && !hangs(exit))
    {
        let may_say_more = runner.is_libtest() && test != TOGETHER && !interrupt::is_requested();
        if has_passed && !exit.is_fatal {
            exit.output += "\nIt passed when it was run again.\n";
        } else if may_say_more && let Some(output) = controls.full_output(&job.alone(test), exit)? {
            exit.output = output;
        }
    }
    Ok(causes)
}
