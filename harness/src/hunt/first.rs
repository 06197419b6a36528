//! The first run of each test: as `cargo test` runs it, with no delays of ours but the sampling.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use anyhow::Result;
use kcsan_presets::Key;
use kcsan_runtime::wire::{self, Plan};

use super::attempt::{Attempt, Fate, Observation, excerpt};
use super::binary::{Binary, TOGETHER};
use super::job::Job;
use super::machine::Need;
use super::retrial::Ruling;
use crate::base::{digest, interrupt};
use crate::model::{Disturbance, Status, TestResult};
use crate::run::CORE;
use crate::run::events::Modules;

/// A test after its first run.
pub(super) struct Tried<'a> {
    pub(super) name: &'a str,
    pub(super) result: TestResult,
    pub(super) elapsed: Duration,
    pub(super) has_threads: bool,
    pub(super) may_share_memory: bool,
    /// It does not bear other processes beside it.
    pub(super) is_solitary: bool,
}

#[derive(Default)]
pub(super) struct FirstRuns<'a> {
    pub(super) tests: Vec<Tried<'a>>,
    /// Each with its test, if that ran alone.
    pub(super) suspects: Vec<(Option<&'a str>, wire::Suspect, Modules)>,
    pub(super) elapsed: Duration,
    /// What the tests printed, if the user asked to see it.
    pub(super) output: String,
}

impl<'a> Binary<'a> {
    /// One process does, unless a test crashes, hangs or exits in it. The others must then still have their run.
    pub(super) fn run_first(&self, job: Job<'a>, runs: &mut FirstRuns<'a>) -> Result<()> {
        let mut jobs = job.split();
        jobs.reverse();
        while let Some(job) = jobs.pop() {
            let Some((mut seen, neighbours)) = self.run_undisturbed(&job, runs)? else { break };
            if interrupt::is_requested() {
                return self.conclude(&job, seen, &neighbours, runs);
            }
            let mut unfinished: Vec<&str> =
                job.tests.iter().copied().filter(|test| !seen.tests.contains_key(test)).collect();
            // libtest starts tests in the order of its list.
            let unstarted = unfinished.split_off(job.threads.min(unfinished.len()));
            let process = Fate { output: excerpt(&seen.process.output), ..seen.process };
            let mut is_explained = !process.is_failure()
                || job.tests.len() == 1
                || (unfinished.is_empty()
                    && process.status == Status::Failed
                    && seen.tests.values().any(Fate::is_failure));
            let sole = (unfinished.len() == 1 && unstarted.is_empty() || job.threads == 1)
                .then(|| unfinished.first().copied());
            let culprit = seen.culprit.or(sole.flatten()).filter(|_| !is_explained);
            let before = runs.tests.len();
            for &test in
                unfinished.iter().filter(|&&test| Some(test) != culprit || process.status == Status::Crashed)
            {
                self.run_first(job.only(vec![test]), runs)?;
            }
            is_explained |= runs.tests[before..].iter().any(|tried| {
                let disturbed = tried.result.under_delays.as_ref().map(|trouble| trouble.status);
                culprit.is_none_or(|culprit| culprit == tried.name)
                    && disturbed.unwrap_or(tried.result.status) == process.status
            });
            if !is_explained {
                let blamed = culprit.unwrap_or(TOGETHER);
                runs.tests.retain(|tried| tried.name != blamed);
                seen.tests.insert(blamed, process);
            }
            self.conclude(&job, seen, &neighbours, runs)?;
            jobs.extend(job.only(unstarted).split().into_iter().rev());
        }
        Ok(())
    }

    fn run_undisturbed(
        &self,
        job: &Job<'a>,
        runs: &mut FirstRuns<'a>,
    ) -> Result<Option<(Observation<'a>, BTreeSet<usize>)>> {
        let hunt = self.hunt;
        let plan = Plan { seed: digest::number((hunt.seed, job.tests[0])), ..Plan::default() };
        let attempt = Attempt { plan, is_first: true, ..Attempt::default() };
        let permit = self.admit(Need::Share(CORE.saturating_mul(job.at_once() as u32)));
        let Some(mut seen) = self.attempt(job, attempt, &permit)? else { return Ok(None) };
        runs.elapsed += seen.process.elapsed;
        if hunt.shows_output {
            runs.output += &seen.process.output;
        }
        let alone = (job.tests.len() == 1).then_some(job.tests[0]);
        runs.suspects.extend(seen.suspects.drain(..).map(|(suspect, modules)| (alone, suspect, modules)));
        let mut neighbours = permit.neighbours();
        // rustdoc too runs doctests side by side.
        neighbours.remove(&self.index);
        Ok(Some((seen, neighbours)))
    }

    fn conclude(
        &self,
        job: &Job<'a>,
        seen: Observation<'a>,
        neighbours: &BTreeSet<usize>,
        runs: &mut FirstRuns<'a>,
    ) -> Result<()> {
        let (mut fates, passes): (HashMap<_, _>, HashMap<_, _>) =
            seen.tests.into_iter().partition(|(_, fate)| fate.is_failure());
        let rulings = self.retry(job, &mut fates, neighbours)?;
        fates.extend(passes);
        for name in job.tests.iter().copied().chain([TOGETHER]) {
            let Some(fate) = fates.remove(name) else { continue };
            let mut result = self.result(name, fate.status);
            (result.runs, result.seconds) =
                ((fate.status != Status::Ignored).into(), fate.elapsed.as_secs_f64());
            let elapsed = fate.elapsed;
            match rulings.get(name) {
                None => {}
                Some(Ruling::Counts) => result.output = Some(fate.output),
                Some(Ruling::Detector) => self.note_disturbance(&mut result, fate),
                Some(Ruling::Neighbour) => {
                    self.hunt.warn(format!(
                        "test {name} in {} failed beside the tests of another binary, and was checked alone",
                        self.program.id
                    ));
                    // It may not have got far, so it needs a first run of its own.
                    let permit = self.admit(Need::Solitude);
                    let again = if name == TOGETHER { job.clone() } else { job.only(vec![name]) };
                    let suspects =
                        self.attempt(&again, Attempt::default(), &permit)?.map(|seen| seen.suspects);
                    let alone = (name != TOGETHER).then_some(name);
                    runs.suspects.extend(
                        suspects.into_iter().flatten().map(|(suspect, modules)| (alone, suspect, modules)),
                    );
                    result.status = Status::Passed;
                }
            }
            let is_solitary = matches!(rulings.get(name), Some(Ruling::Neighbour));
            let has_threads = seen.threaded.contains(name) || is_solitary;
            runs.tests.push(Tried {
                name,
                result,
                elapsed,
                has_threads,
                may_share_memory: seen.shares_memory || is_solitary,
                is_solitary,
            });
        }
        Ok(())
    }

    /// For a test that passes undisturbed. A failed assertion may be about time, but any scheduler may
    /// delay a thread, so a crash or a deadlock is a bug.
    pub(super) fn note_disturbance(&self, result: &mut TestResult, fate: Fate) {
        let Fate { status, is_grave, output, .. } = fate;
        let (hunt, seed) = (self.hunt, self.hunt.seed);
        if is_grave || hunt.config.flag(Key::FailUnderDelays) {
            let tests = (result.name != TOGETHER).then(|| result.name.clone());
            let command = hunt.rerun.command(self.program, tests.as_slice());
            let advice = format!(
                "It passes undisturbed, and this came under the detector's delays (--seed {seed}).\nrepeat it: {command}"
            );
            (result.status, result.output) = (status, Some(format!("{}\n\n{advice}\n", output.trim_end())));
            result.under_delays = Some(Disturbance { status, seed, output });
        } else {
            result.status = Status::Passed;
            result.under_delays.get_or_insert(Disturbance { status, seed, output });
        }
    }
}
