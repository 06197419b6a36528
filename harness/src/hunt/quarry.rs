//! One test, or a binary's tests together, through its further runs.

use std::time::Duration;

use anyhow::Result;
use kcsan_runtime::wire::{self, Plan};

use super::attempt::{Attempt, Fate, Observation, excerpt};
use super::binary::{Binary, TOGETHER};
use super::effort::Spent;
use super::job::Job;
use super::leads::{Aiming, Leads};
use super::machine::{Need, Permit, lock};
use super::stress::Stress;
use crate::base::digest;
use crate::model::{Status, Suspect, TestResult};
use crate::run::CORE;
use crate::run::events::Modules;

const LONGEST_GAP_TOGETHER: Duration = Duration::from_millis(20);
const LONGEST_ON_ONE_PROCESSOR: Duration = Duration::from_millis(20);
const HOLD_BUDGET: Duration = Duration::from_millis(100);
const MOST_AT_ONCE: usize = 32;

pub(super) struct Quarry<'a> {
    pub(super) job: Job<'a>,
    pub(super) result: TestResult,
    pub(super) leads: Leads,
    pub(super) spent: Spent,
    /// It does not bear other processes beside it.
    pub(super) is_solitary: bool,
    /// Nothing more can be learned of it.
    pub(super) is_closed: bool,
}

impl Quarry<'_> {
    fn is_together(&self) -> bool {
        self.result.name == TOGETHER
    }

    /// Most of a further run is spent in its delays.
    pub(super) fn need(&self) -> Need {
        if self.is_solitary { Need::Solitude } else { Need::Share(CORE / 2) }
    }

    pub(super) fn note(
        &mut self,
        suspect: &wire::Suspect,
        modules: &Modules,
        longest_gap: Duration,
        stress: Stress,
    ) {
        // Two tests that seemed to race are next started at the same moment.
        let longest_gap =
            if self.is_together() { longest_gap.min(LONGEST_GAP_TOGETHER) } else { longest_gap };
        let gap_us = suspect.gap_us.min(longest_gap.as_micros().try_into().unwrap_or(u32::MAX));
        self.leads.note(&wire::Suspect { gap_us, ..*suspect }, modules, stress);
    }
}

impl<'a> Binary<'a> {
    /// `whole` is the quarry's test among the others, for one that cannot do without them.
    pub(super) fn run_again(
        &self,
        quarry: &mut Quarry<'a>,
        whole: Option<&Job<'a>>,
        permit: Permit<'_>,
    ) -> Result<()> {
        let seed = digest::number((self.hunt.seed, &quarry.result.name, quarry.spent.runs));
        let (aiming, stress) = self.choose(quarry, seed);
        let longest_hold = aiming.targets.iter().map(|target| target.hold_us).max().unwrap_or(0);
        let budget = HOLD_BUDGET + quarry.spent.baseline / 4 + Duration::from_micros(longest_hold.into()) * 2;
        let mut plan = Plan {
            seed,
            hold_budget_us: budget.as_micros().try_into().unwrap_or(u32::MAX),
            ..Plan::default()
        };
        // Threads that spin take their whole time slices there.
        let one_processor = stress
            .apply(&mut plan)
            .filter(|_| quarry.spent.baseline < LONGEST_ON_ONE_PROCESSOR || self.hunt.effort.stress);
        let attempt = Attempt {
            plan,
            targets: &aiming.targets,
            one_processor,
            first_run: Some(quarry.spent.first_run),
            ..Attempt::default()
        };
        let job = match self.roll.behind(&aiming.roots) {
            tests if quarry.is_together() && tests.len() > 1 => {
                Job { threads: tests.len().min(MOST_AT_ONCE), ..quarry.job.only(tests) }
            }
            _ => quarry.job.clone(),
        };
        let mut seen = self.attempt(&job, attempt, &permit)?;
        let had_company = !permit.neighbours().is_empty();
        drop(permit);
        let is_sound = !quarry.result.status.is_failure();
        if is_sound && had_company && seen.as_ref().is_some_and(|seen| may_be_a_collision(&seen.process)) {
            // Tests may take turns at a port or a file by a lock, which two processes do not share.
            quarry.is_solitary = true;
            seen = self.attempt(&job, attempt, &self.admit(Need::Solitude))?;
        }
        let Some(seen) = seen else {
            quarry.is_closed = true;
            return Ok(());
        };
        self.learn(quarry, &seen, &aiming, stress);
        if seen.process.is_failure() && is_sound {
            self.look_into(quarry, &job, whole, seen.process)?;
        } else {
            quarry.is_closed |= seen.process.status == Status::TimedOut;
        }
        Ok(())
    }

    /// Unordered leads go first. After them, runs at ordered leads and under new schedules take turns.
    fn choose(&self, quarry: &mut Quarry<'_>, seed: u64) -> (Aiming, Stress) {
        const RUNS_PER_LAP: u32 = 24;
        let (Quarry { leads, spent, .. }, effort) = (quarry, self.hunt.effort);
        if effort.is_fixed() && spent.runs.is_multiple_of(RUNS_PER_LAP) && !leads.has_untried(true) {
            leads.start_over();
        }
        let aiming =
            if leads.has_untried(true) || spent.runs % 2 == 1 { leads.aim(seed) } else { Aiming::default() };
        spent.exploring_runs += u32::from(aiming.targets.is_empty());
        let level = if self.hunt.scouts() || effort.stress { effort.stress_level() } else { 0 };
        let stress = aiming.stress.unwrap_or(Stress::new(seed, level));
        (aiming, stress)
    }

    fn learn(&self, quarry: &mut Quarry<'_>, seen: &Observation<'_>, aiming: &Aiming, stress: Stress) {
        let (is_together, spent) = (quarry.is_together(), &mut quarry.spent);
        let elapsed = seen.process.elapsed;
        if spent.runs == 1 && !is_together {
            // Only now has it run on its own.
            (spent.shares_memory, spent.baseline) = (false, elapsed.saturating_sub(seen.delayed));
            spent.first_run = spent.first_run.max(spent.baseline);
        }
        (spent.runs, spent.time, spent.last_run) = (spent.runs + 1, spent.time + elapsed, elapsed);
        spent.shares_memory |= seen.shares_memory && !is_together;
        // Holds widen the gaps that they are sized by, which must not feed back.
        let longest_gap = if aiming.targets.is_empty() { elapsed } else { spent.first_run / 2 };
        quarry.leads.note_attempt(aiming, &seen.starved);
        for (suspect, modules) in &seen.suspects {
            // Each test's own threads have their own runs.
            if !is_together || suspect.across_tests != 0 {
                quarry.note(suspect, modules, longest_gap, stress);
            }
        }
        seen.witnessed.iter().for_each(|&sites| quarry.leads.confirm(sites, aiming));
    }

    /// Our delays are to blame for a failure only if the same job passes without them.
    fn look_into(
        &self,
        quarry: &mut Quarry<'a>,
        job: &Job<'a>,
        whole: Option<&Job<'a>>,
        fate: Fate,
    ) -> Result<()> {
        const TRIES: usize = 3;
        let is_known = quarry.result.under_delays.is_some();
        quarry.is_closed |= fate.is_grave || fate.status == Status::TimedOut;
        let control = Attempt { is_off: true, first_run: Some(quarry.spent.first_run), ..Attempt::default() };
        let permit = (!is_known).then(|| self.admit(Need::Solitude));
        let mut passes = is_known;
        for permit in permit.iter().cycle().take(if fate.status == Status::TimedOut && !fate.is_grave {
            1
        } else {
            TRIES
        }) {
            passes =
                passes || self.attempt(job, control, permit)?.is_some_and(|seen| !seen.process.is_failure());
        }
        // On another machine, `cargo test` starts these at the same time too.
        if passes || (quarry.is_together() && fate.is_grave && job.tests.len() == quarry.job.tests.len()) {
            self.note_disturbance(&mut quarry.result, Fate { output: excerpt(&fate.output), ..fate });
        } else if let Some(whole) = whole.filter(|whole| job.tests.len() == 1 && whole.tests.len() > 1) {
            (quarry.job, quarry.is_closed) = (whole.clone(), false);
        } else if !crate::base::interrupt::is_requested() {
            let (name, id) = (&quarry.result.name, &self.program.id);
            self.hunt.warn(format!(
                "test {name} in {id} does not bear being run again, so only its first run was checked"
            ));
            quarry.is_closed = true;
        }
        Ok(())
    }

    pub(super) fn note_unproven(&self, quarry: &Quarry<'_>) {
        let mut unproven = quarry.leads.unproven(|modules, pc| lock(&self.namer).place(modules, pc));
        if let Some(relocation) = unproven.first().and_then(|_| self.relocation(&quarry.job)) {
            unproven.iter_mut().for_each(|frames| relocation.move_frames(frames));
        }
        unproven.sort_by_cached_key(|frames| frames.iter().map(ToString::to_string).collect::<Vec<_>>());
        unproven.dedup();
        let suspects =
            unproven.into_iter().map(|frames| Suspect { test: quarry.result.name.clone(), frames });
        lock(&self.hunt.outcome).suspects.extend(suspects);
    }
}

/// A panic that cannot unwind ends in an abort.
fn may_be_a_collision(fate: &Fate) -> bool {
    fate.is_failure() && (!fate.is_grave || fate.output.contains("panicked at"))
}
