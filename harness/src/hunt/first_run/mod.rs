//! The second stage: runs each test once as `cargo test` does, with no delays but the sampling.

mod recovery;

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcsan_runtime::wire::Plan;

use self::recovery::Recovery;
use super::data::{Batch, Exit, FirstRuns, Job, excerpt};
use super::services::{RunOptions, Runner};
use crate::base::{digest, interrupt};
use crate::model::Status;
use crate::run::{CORE, Extension, Need, Permit, cores, in_parallel, lock};

/// Several jobs run side by side, as doctests do under rustdoc.
pub(super) fn run<'a>(runner: &Runner<'a>, jobs: &[Job<'a>]) -> Result<FirstRuns<'a>> {
    let (all, start) = (Mutex::new(FirstRuns::default()), Instant::now());
    in_parallel(jobs, runner.arguments.threads.unwrap_or_else(cores), |job| {
        let mut runs = FirstRuns::default();
        run_job(runner, job.clone(), &mut runs)?;
        let mut all = lock(&all);
        all.batches.extend(runs.batches);
        all.output += &runs.output;
        all.elapsed = start.elapsed().min(all.elapsed + runs.elapsed);
        Ok(())
    })?;
    Ok(std::mem::take(&mut lock(&all)))
}

/// One process is enough, unless a test crashes, hangs or exits in it. The others must then still run.
fn run_job<'a>(runner: &Runner<'a>, job: Job<'a>, runs: &mut FirstRuns<'a>) -> Result<()> {
    let mut jobs = job.split();
    jobs.reverse();
    while let Some(job) = jobs.pop().filter(|_| !interrupt::is_requested()) {
        let plan = Plan { seed: digest::number((runner.hunt.seed, job.tests[0])), ..Plan::default() };
        let permit = runner.admit(Need::Share(CORE.saturating_mul(job.at_once() as u32)));
        let extend = |unfinished: &[&str]| more_time(runner, &job, unfinished, &permit);
        let extension = runner.hunt.effort.timeout.is_none().then_some::<Extension<'_>>(&extend);
        let options = RunOptions { plan, is_first: true, extension, ..RunOptions::default() };
        let Some(mut run) = runner.run(&job, options, &permit)? else { break };
        let neighbours = permit.other_binaries();
        drop(permit);
        runs.elapsed += run.process.elapsed;
        if runner.hunt.shows_output {
            runs.output += &run.process.output;
        }
        let recovery = if interrupt::is_requested() {
            Recovery::default()
        } else {
            Recovery::of(&job.tests, job.threads, &run)
        };
        let before = runs.batches.len();
        for &test in &recovery.rerun_alone {
            run_job(runner, job.alone(test), runs)?;
        }
        let reruns = runs.batches[before..].iter().flat_map(|batch| batch.exits.values());
        if let Some(blamed) = recovery.blame(run.process.status, reruns.map(|exit| exit.status)) {
            runs.batches.iter_mut().for_each(|batch| _ = batch.exits.remove(blamed));
            run.tests.insert(blamed, Exit { output: excerpt(&run.process.output), ..run.process });
        }
        jobs.extend(job.only(recovery.unstarted).split().into_iter().rev());
        runs.batches.push(Batch {
            job,
            neighbours,
            exits: run.tests,
            threaded: run.threaded,
            suspects: run.suspects,
        });
    }
    Ok(())
}

/// Times a slow job with the detector off, while its first run goes on. Returns the time limit that this
/// calls for, or `None` if the control hangs too.
fn more_time<'a>(
    runner: &Runner<'a>,
    job: &Job<'a>,
    unfinished: &[&str],
    permit: &Permit<'_>,
) -> Option<Duration> {
    let control = runner.run(job, RunOptions::control(), permit).ok()??;
    let longest =
        unfinished.iter().filter_map(|&test| control.tests.get(test)).map(|exit| exit.elapsed).max();
    let time = longest.unwrap_or(control.process.elapsed);
    (control.process.status != Status::TimedOut).then(|| runner.hunt.effort.timeout_of_slow(time))
}
