//! The second stage: runs each test once as `cargo test` does, with no delays but the sampling.

mod recovery;

use std::sync::Mutex;
use std::time::Instant;

use anyhow::Result;
use kcsan_runtime::wire::Plan;

use self::recovery::Recovery;
use super::data::{Batch, Exit, FirstRuns, Job, excerpt};
use super::services::{RunOptions, Runner};
use crate::base::{digest, interrupt};
use crate::run::{CORE, Need, cores, in_parallel, lock};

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
        let options = RunOptions { plan, is_first: true, ..RunOptions::default() };
        let permit = runner.admit(Need::Share(CORE.saturating_mul(job.at_once() as u32)));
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
        let reruns = runs.batches[before..].iter().flat_map(|batch| &batch.exits);
        if let Some(blamed) =
            recovery.blame(run.process.status, reruns.map(|(&test, exit)| (test, exit.status)))
        {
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
