//! Runs one job again and again: scouting, witnessing, and telling its own failures from ours.

use std::sync::PoisonError;
use std::time::Duration;

use anyhow::Result;
use kcsan_runtime::wire::{self, Plan, flag};

use super::attempt::{Attempt, Observation};
use super::effort::Spent;
use super::leads::{Aiming, Lead, Leads};
use super::stress::Stress;
use super::{Hunt, Job, Progress, lock};
use crate::base::digest;
use crate::build::ProgramKind;
use crate::model::{Disturbance, Status, Suspect, TestResult};
use crate::run::{Ending, Supervision};

pub(super) const KEPT_OUTPUT_BYTES: usize = 32 << 10;
const SHOWN_OUTPUT_BYTES: usize = 4 << 20;
const LONGEST_GAP_TOGETHER: Duration = Duration::from_millis(20);
const HOLD_BUDGET: Duration = Duration::from_millis(100);

impl Hunt<'_> {
    /// Returns `None` if we were interrupted before the first run ended.
    pub(super) fn pursue(
        &self,
        job: &Job<'_>,
        name: &str,
        remembered: Vec<Lead>,
    ) -> Result<Option<(TestResult, Vec<Lead>)>> {
        let mut leads = Leads::new(self.settings.flags & flag::WEAK_MEMORY != 0, remembered);
        let mut result =
            TestResult { name: name.into(), binary: job.program.id.clone(), ..TestResult::default() };
        let mut spent = Spent::default();
        while spent.runs == 0 || self.effort.wants_more(&spent, self.scouts.then_some(&leads)) {
            let Some(ending) = self.run_once(job, name, &mut leads, &mut spent)? else { break };
            let hung = ending.status == Status::TimedOut;
            if spent.runs == 1 {
                self.judge_first_run(job, ending, &mut result)?;
            } else if ending.status.is_failure() && result.status == Status::Passed {
                result.under_delays.get_or_insert(Disturbance {
                    status: ending.status,
                    seed: self.seed,
                    output: ending.output,
                });
            }
            if hung {
                break;
            }
        }
        (result.runs, result.seconds) = (spent.runs, spent.time.as_secs_f64());
        let mut unproven = leads.unproven(|modules, pc| lock(&self.namer).place(modules, pc));
        unproven.sort_by_cached_key(|frames| frames.iter().map(ToString::to_string).collect::<Vec<_>>());
        unproven.dedup();
        lock(&self.outcome)
            .suspects
            .extend(unproven.into_iter().map(|frames| Suspect { test: name.into(), frames }));
        Ok((spent.runs > 0).then(|| (result, leads.into_memory())))
    }

    pub(super) fn plan(&self, job: &Job<'_>, seed: u64) -> Plan {
        Plan {
            seed,
            scout: self.scouts.into(),
            optimised: job.program.optimised.into(),
            libtest: (job.program.kind == ProgramKind::Libtest).into(),
            together: job.is_together().into(),
            ..Plan::default()
        }
    }

    fn run_once(
        &self,
        job: &Job<'_>,
        name: &str,
        leads: &mut Leads,
        spent: &mut Spent,
    ) -> Result<Option<Ending>> {
        let seed = digest::number((self.seed, name, spent.runs));
        let (aiming, stress) = self.choose(leads, spent, seed);
        let longest_hold = aiming.targets.iter().map(|target| target.hold_us).max().unwrap_or(0);
        let budget = HOLD_BUDGET + spent.baseline / 4 + Duration::from_micros(longest_hold.into()) * 2;
        let mut plan = Plan {
            hold_budget_us: budget.as_micros().try_into().unwrap_or(u32::MAX),
            ..self.plan(job, seed)
        };
        let mut supervision = Supervision {
            one_processor: stress.apply(&mut plan),
            timeout: Some(self.effort.timeout(spent)),
            kept_bytes: Some(if spent.runs == 0 && self.shows_output {
                SHOWN_OUTPUT_BYTES
            } else {
                KEPT_OUTPUT_BYTES
            }),
        };
        if self.is_interactive && spent.runs == 0 {
            (supervision.kept_bytes, supervision.timeout) = (None, self.effort.timeout);
        }
        // A test's verdict comes from its first run, so that must be of all of them.
        let launch = job.launch_for(if spent.runs == 0 { &[] } else { &aiming.roots });
        let _shared = self.machine.read().unwrap_or_else(PoisonError::into_inner);
        let Some(seen) =
            self.attempt(job, &launch, Attempt { plan: Some(plan), targets: &aiming.targets, supervision })?
        else {
            return Ok(None);
        };
        spent.add(&seen, job);
        leads.note_attempt(&aiming, &seen.starved);
        for (suspect, modules) in &seen.suspects {
            // Holds widen the gaps that they are sized by, which must not feed back.
            let longest_gap =
                if aiming.targets.is_empty() { seen.ending.elapsed } else { spent.first_run / 2 };
            // Two tests that seemed to race are next started at the same moment.
            let longest_gap =
                if job.is_together() { longest_gap.min(LONGEST_GAP_TOGETHER) } else { longest_gap };
            let gap_us = suspect.gap_us.min(longest_gap.as_micros().try_into().unwrap_or(u32::MAX));
            leads.note(&wire::Suspect { gap_us, ..*suspect }, modules, stress);
        }
        seen.witnessed.iter().for_each(|&(sites, mode)| leads.confirm(sites, mode, &aiming));
        Ok(Some(seen.ending))
    }

    /// Unordered leads go first. After them, runs at ordered leads and under new schedules take turns.
    fn choose(&self, leads: &mut Leads, spent: &mut Spent, seed: u64) -> (Aiming, Stress) {
        const RUNS_PER_LAP: u32 = 24;
        if spent.runs == 0 {
            return (leads.aim(seed), Stress::default());
        }
        if self.effort.is_fixed() && spent.runs.is_multiple_of(RUNS_PER_LAP) && !leads.has_untried(true) {
            leads.start_over();
        }
        let aiming =
            if leads.has_untried(true) || spent.runs % 2 == 1 { leads.aim(seed) } else { Aiming::default() };
        spent.exploring_runs += u32::from(aiming.targets.is_empty());
        let level = if self.scouts || self.effort.stress { self.effort.stress_level() } else { 0 };
        let stress = aiming.stress.unwrap_or(Stress::new(seed, level));
        (aiming, stress)
    }

    /// A failure counts only if the test also fails alone on the machine, with the detector off.
    fn judge_first_run(&self, job: &Job<'_>, ending: Ending, result: &mut TestResult) -> Result<()> {
        if self.shows_output && !job.is_together() {
            (self.observer)(Progress::Output(&ending.output));
        }
        result.status = ending.status;
        if !ending.status.is_failure() {
            return Ok(());
        }
        if self.is_interactive || (job.is_together() && ending.status == Status::TimedOut) {
            result.output = Some(ending.output);
            return Ok(());
        }
        let timeout = Some(self.effort.timeout(&Spent::default()));
        let supervision = Supervision { timeout, kept_bytes: Some(KEPT_OUTPUT_BYTES), one_processor: None };
        // Keeping the others waiting through a hang would cost more than it tells.
        let _alone = (ending.status != Status::TimedOut)
            .then(|| self.machine.write().unwrap_or_else(PoisonError::into_inner));
        match self.attempt(job, &job.launch_for(&[]), Attempt { plan: None, targets: &[], supervision })? {
            Some(control) if control.ending.status == Status::Passed => {
                result.status = Status::Passed;
                result.under_delays =
                    Some(Disturbance { status: ending.status, seed: self.seed, output: ending.output });
            }
            _ => result.output = Some(ending.output),
        }
        Ok(())
    }
}

impl Spent {
    fn add(&mut self, seen: &Observation, job: &Job<'_>) {
        if self.runs == 0 {
            (self.first_run, self.baseline) =
                (seen.ending.elapsed, seen.ending.elapsed.saturating_sub(seen.delayed));
        }
        self.runs += 1;
        self.time += seen.ending.elapsed;
        self.has_threads |= seen.has_threads || job.is_together();
        // Each test's own threads have had their runs.
        self.shares_memory |= if job.is_together() { !seen.suspects.is_empty() } else { seen.shares_memory };
    }
}
