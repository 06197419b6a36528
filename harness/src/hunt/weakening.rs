//! Runs tests with the clocks taking some orderings for weaker than they are, to see which are needed.
//!
//! All that a test reaches are weakened at once. If that is quiet, none is needed there. If not, the group
//! is split until one ordering alone gives a race. A run ends at its first race.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcsan_runtime::wire::{MAX_TARGETS, Plan, Target};

use super::attempt::Attempt;
use super::binary::Binary;
use super::job::Job;
use super::ledger::Ledger;
use super::machine::{Need, lock};
use super::parallel::in_parallel;
use super::quarry::Quarry;
use super::state::Progress;
use super::stress::Stress;
use crate::base::{digest, interrupt};
use crate::evidence::orderings::Half;
use crate::model::Race;
use crate::run::events::Event;
use crate::run::{CORE, Trial};

/// A short test is tried under so many schedules, for as long as its quiet runs have taken less than this.
const SCHEDULES: u32 = 16;
const QUIET_TIME: Duration = Duration::from_millis(300);

/// A race that no run without weakening has shown.
struct Find {
    race: Race,
    /// The sites of the operations that it is blamed on.
    culprits: Vec<u32>,
}

/// One test under one schedule.
struct Round<'r, 'a> {
    binary: &'r Binary<'a>,
    ledger: &'r Ledger,
    job: &'r Job<'a>,
    attempt: Attempt<'r>,
}

impl<'a> Binary<'a> {
    /// For quarries that have had their ordinary runs.
    pub(super) fn weaken<'q>(&self, quarries: impl Iterator<Item = &'q Quarry<'a>>) -> Result<()>
    where
        'a: 'q,
    {
        let Some(ledger) = &self.hunt.ledger else { return Ok(()) };
        let can_race = |quarry: &&Quarry<'_>| {
            quarry.spent.has_threads && !quarry.is_closed && quarry.job.tests.len() == 1
        };
        let mut tests: Vec<_> = quarries
            .filter(can_race)
            .filter(|quarry| lock(&self.reached).contains_key(&quarry.result.name))
            .collect();
        tests.sort_by_key(|quarry| quarry.spent.first_run);
        let is_serial = tests.iter().any(|quarry| quarry.is_solitary);
        let (done, workers) = (
            AtomicUsize::new(0),
            if is_serial { 1 } else { self.asked_threads.unwrap_or(self.hunt.machine.most_runs()) },
        );
        let tell = |done| {
            let (needed, orderings) = ledger.tally();
            (self.hunt.observer)(Progress::Weakening {
                id: &self.program.id,
                done,
                tests: tests.len(),
                needed,
                orderings,
            });
        };
        tell(0);
        in_parallel(&tests, workers, |quarry| {
            self.weaken_in(ledger, &quarry.job, quarry.spent.first_run)?;
            tell(done.fetch_add(1, Relaxed) + 1);
            Ok(())
        })
    }

    fn weaken_in(&self, ledger: &Ledger, job: &Job<'a>, first_run: Duration) -> Result<()> {
        let (effort, test) = (self.hunt.effort, job.tests[0]);
        let level = effort.stress_level();
        let most_time =
            effort.duration.unwrap_or(if effort.runs.is_some() { Duration::MAX } else { QUIET_TIME * level });
        // Orderings that stand in for each other stay apart, once that has shown.
        let (mut quiet_groups, mut quiet_time): (Vec<Vec<Half>>, _) = (vec![Vec::new()], Duration::ZERO);
        for number in 0..effort.runs.unwrap_or(SCHEDULES * level) {
            let mut groups = std::mem::take(&mut quiet_groups);
            let is_new = |half: &&Half| !groups.iter().any(|group| group.contains(half));
            let new: Vec<Half> = lock(&self.reached)[test].keys().filter(is_new).cloned().collect();
            match groups.first_mut() {
                Some(first) => first.extend(new),
                None => groups.push(new),
            }
            let seed = digest::number((self.hunt.seed, test, number));
            let mut plan = Plan { seed, ..Plan::default() };
            let one_processor = Stress::new(seed, if number == 0 { 0 } else { level }).apply(&mut plan);
            let attempt = Attempt { plan, one_processor, first_run: Some(first_run), ..Attempt::default() };
            let round = Round { binary: self, ledger, job, attempt };
            while let Some(mut group) = groups.pop().filter(|_| !interrupt::is_requested()) {
                group.retain(|half| !ledger.is_needed(half));
                match round.try_group(&group, &mut quiet_time)? {
                    Some(parts) => groups.extend(parts),
                    None => quiet_groups.push(group),
                }
            }
            if quiet_groups.is_empty() || quiet_time >= most_time {
                break;
            }
        }
        Ok(())
    }
}

impl Round<'_, '_> {
    fn targets(&self, group: &[Half]) -> Vec<Target> {
        let reached = lock(&self.binary.reached);
        let sites = group.iter().flat_map(|half| &reached[self.job.tests[0]][half]);
        sites.map(|&(site, weakens)| Target { site, weakens, ..Target::default() }).collect()
    }

    /// Returns the groups to try in its place, the first of them last, or `None` if it is quiet.
    fn try_group(&self, group: &[Half], quiet_time: &mut Duration) -> Result<Option<Vec<Vec<Half>>>> {
        let targets = self.targets(group);
        let in_two = || group.chunks(group.len().div_ceil(2).max(1)).map(<[Half]>::to_vec).collect();
        if group.is_empty() || (group.len() > 1 && targets.len() > MAX_TARGETS) {
            return Ok(Some(in_two()));
        }
        let Some(Find { race, culprits }) = self.run(&targets, quiet_time)? else { return Ok(None) };
        let [half] = group else {
            let is_blamed = |half: &Half| {
                self.targets(std::slice::from_ref(half)).iter().any(|target| culprits.contains(&target.site))
            };
            let (blamed, rest): (Vec<Half>, Vec<Half>) = group.iter().cloned().partition(is_blamed);
            let apart = || [rest].into_iter().chain(blamed.iter().map(|half| vec![half.clone()])).collect();
            return Ok(Some(if blamed.is_empty() { in_two() } else { apart() }));
        };
        // This schedule may have a race of its own, which then is reported as any other.
        let is_explained = !culprits.is_empty()
            && culprits.iter().all(|&site| targets.iter().any(|target| target.site == site));
        if !is_explained {
            self.binary.attempt(self.job, self.attempt, &self.binary.admit(Need::Share(CORE)))?;
        }
        if lock(&self.binary.hunt.findings).has(&race) {
            return Ok(None);
        }
        self.ledger.note_needed(half, self.job.tests[0], &race);
        Ok(Some(Vec::new()))
    }

    fn run(&self, targets: &[Target], quiet_time: &mut Duration) -> Result<Option<Find>> {
        let (binary, job, is_enough, mut found) = (self.binary, self.job, Cell::new(false), None);
        let on_event = |event, _: &_| match event {
            Event::Race(raw) if raw.race.is_by_order != 0 && found.is_none() => {
                let named = lock(&binary.namer).name(&raw, &binary.hunt.filter);
                let mut race = named.map(|named| named.race).filter(|race| race.suppressed_by.is_none());
                race.iter_mut()
                    .zip(binary.relocation(job))
                    .for_each(|(race, relocation)| relocation.apply(race));
                let race = race
                    .filter(|race| raw.race.partner.capture == 0 && !lock(&binary.hunt.findings).has(race));
                found = race
                    .map(|race| Find { race, culprits: raw.blame.iter().map(|blame| blame.site).collect() });
                is_enough.set(found.is_some());
            }
            Event::AtomicSite(site, modules) => binary.note_atomic_site(job, &site, &modules),
            _ => {}
        };
        let (permit, start) = (binary.admit(Need::Share(CORE / 2)), Instant::now());
        let trial =
            Trial { is_enough: Some(&is_enough), ..binary.trial(job, Attempt { targets, ..self.attempt }) };
        trial.run(on_event, |load| permit.note_load(load))?;
        if found.is_none() {
            *quiet_time += start.elapsed();
        }
        Ok(found)
    }
}
