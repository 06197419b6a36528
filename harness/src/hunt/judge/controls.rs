//! Makes the runs that an [`Experiment`] asks for, with nothing else on the processors.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use kcsan_runtime::wire::Plan;

use super::experiment::{Experiment, Step};
use crate::base::{digest, interrupt};
use crate::hunt::data::{Exit, Job, TOGETHER};
use crate::hunt::services::{RunOptions, RunResult, Runner};
use crate::model::Status;
use crate::run::{Need, Permit, Trial};

/// Of two tests that collide, the later one fails. So the neighbours start first, by a time that varies.
const HEAD_STARTS_MS: [u64; 3] = [20, 50, 250];

/// What we did to make a test fail.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Detector,
    /// We ran it beside a binary that `cargo test` would not have run at the same time.
    Neighbour,
}

pub(super) struct Controls<'r, 'a> {
    runner: &'r Runner<'a>,
    permit: Permit<'a>,
    /// How often the neighbours have passed on their own in the current experiment.
    neighbour_controls: AtomicUsize,
}

impl<'r, 'a> Controls<'r, 'a> {
    pub(super) fn new(runner: &'r Runner<'a>) -> Self {
        Self { runner, permit: runner.admit(Need::Exclusive), neighbour_controls: AtomicUsize::new(0) }
    }

    /// Returns the failures of `job` that we caused, or `None` if a test fails in the control too.
    pub(super) fn causes(
        &self,
        job: &Job<'a>,
        failures: &HashMap<&'a str, Exit>,
        neighbours: &BTreeSet<usize>,
    ) -> Result<Option<HashMap<&'a str, Cause>>> {
        // Any scheduler may delay a thread as the detector does, so that is no excuse for a crash or a deadlock.
        let is_fatal = failures.values().any(|exit| exit.is_fatal);
        if is_fatal && neighbours.is_empty() {
            return Ok(None);
        }
        let mut detector = Experiment::new(failures.keys().copied().filter(|_| !is_fatal));
        self.conduct(&mut detector, job, |experiment, round| {
            self.repeat_with_detector(experiment, job, round)
        })?;
        if detector.is_refuted() {
            return Ok(None);
        }
        let (excused, open): (Vec<&str>, Vec<&str>) =
            failures.keys().partition(|test| detector.excuses(test));
        let mut causes: HashMap<_, _> = excused.into_iter().map(|test| (test, Cause::Detector)).collect();
        for test in open.into_iter().filter(|_| !neighbours.is_empty()) {
            let (mut beside, job) = (Experiment::new([test]), job.alone(test));
            self.neighbour_controls.store(0, Relaxed);
            self.conduct(&mut beside, &job, |experiment, round| {
                self.repeat_beside(experiment, &job, neighbours, round)
            })?;
            if !beside.excuses(test) {
                // The invocation fails now, so the other failures are not worth the time.
                break;
            }
            causes.insert(test, Cause::Neighbour);
        }
        Ok(Some(causes))
    }

    fn conduct(
        &self,
        experiment: &mut Experiment<'a>,
        job: &Job<'a>,
        repeat: impl Fn(&mut Experiment<'a>, usize) -> Result<()>,
    ) -> Result<()> {
        let mut rounds = 0..;
        loop {
            match experiment.next() {
                Step::Done => return Ok(()),
                _ if interrupt::is_requested() => experiment.refute(),
                Step::Control => experiment.record_control(self.passes(job)?),
                Step::Repeat => repeat(experiment, rounds.next().unwrap_or_default())?,
            }
        }
    }

    fn passes(&self, job: &Job<'a>) -> Result<bool> {
        let passes =
            |run: RunResult<'_>| !run.process.is_failure() && !run.tests.values().any(Exit::is_failure);
        Ok(self.runner.run(job, RunOptions::control(), &self.permit)?.is_some_and(passes))
    }

    fn repeat_with_detector(
        &self,
        experiment: &mut Experiment<'a>,
        job: &Job<'a>,
        round: usize,
    ) -> Result<()> {
        let plan = Plan { seed: digest::number((self.runner.hunt.seed, round)), ..Plan::default() };
        match self.runner.run(job, RunOptions { plan, ..RunOptions::default() }, &self.permit)? {
            Some(RunResult { process, tests, .. })
                if !process.is_fatal && process.status != Status::TimedOut =>
            {
                // A test that ends its process has no exit of its own.
                experiment.record_repeat(1, |test| match test {
                    TOGETHER => process.is_failure() && !tests.values().any(Exit::is_failure),
                    _ => tests.get(test).unwrap_or(&process).is_failure(),
                });
            }
            // Something worse has shown, so nothing is excused.
            _ => experiment.refute(),
        }
        Ok(())
    }

    /// Runs `job` over and over while the neighbours run once, so that it meets each of their tests.
    /// Either side may lose a collision, so a neighbour's failure shows one too.
    fn repeat_beside(
        &self,
        experiment: &mut Experiment<'a>,
        job: &Job<'a>,
        neighbours: &BTreeSet<usize>,
        round: usize,
    ) -> Result<()> {
        let neighbours_pass = || neighbours.iter().all(|&index| self.binary_passes(index));
        let (mut runs, mut has_failed) = (0, false);
        let have_passed = std::thread::scope(|scope| {
            let others = scope.spawn(neighbours_pass);
            std::thread::sleep(Duration::from_millis(HEAD_STARTS_MS[round % HEAD_STARTS_MS.len()]));
            while runs == 0 || !(has_failed || others.is_finished()) {
                (runs, has_failed) = (runs + 1, !self.passes(job)?);
            }
            anyhow::Ok(others.join().unwrap_or(true))
        })?;
        experiment.record_repeat(runs, |_| has_failed || !have_passed);
        // The neighbours may be flaky themselves, so their failures need a control for each round too.
        if !has_failed
            && !have_passed
            && !(self.neighbour_controls.swap(round + 1, Relaxed)..=round).all(|_| neighbours_pass())
        {
            experiment.refute();
        }
        Ok(())
    }

    fn binary_passes(&self, index: usize) -> bool {
        let runner = Runner::new(self.runner.hunt, index);
        let job = Job::new(&runner.program.launch, Vec::new());
        let finished =
            Trial { tests: None, ..runner.trial(&job, RunOptions::control()) }.run(|_, _| (), |_| ());
        finished.is_ok_and(|finished| finished.is_some_and(|finished| !finished.ending.status.is_failure()))
    }

    /// Runs a failed test alone and uncaptured. libtest loses what it has captured in a crash, and does
    /// not capture C or child processes. Returns the output if the test failed in the same way.
    pub(super) fn full_output(&self, job: &Job<'a>, first: &Exit) -> Result<Option<String>> {
        let options = RunOptions { is_uncaptured: true, ..RunOptions::control() };
        let again =
            self.runner.run(job, options, &self.permit)?.and_then(|run| run.tests.into_values().next());
        let panic = first.output.split_once("panicked at ").map_or("", |(_, panic)| panic);
        let is_same = |again: &Exit| {
            again.status == first.status && panic.lines().take(2).all(|line| again.output.contains(line))
        };
        Ok(again.filter(is_same).map(|again| again.output))
    }
}
