//! Weakens the orderings of a test that the scheduler cannot hold. Only a race can then show one to be needed.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcsan_runtime::wire::{MAX_TARGETS, Plan, Target};

use super::split::split;
use crate::base::{digest, interrupt};
use crate::evidence::orderings::Half;
use crate::hunt::data::{Job, Stress, Test};
use crate::hunt::services::{RunOptions, Runner};
use crate::model::Race;
use crate::run::events::Event;
use crate::run::{CORE, Need, Trial, lock};
use crate::verdict::orderings::OrderingTable;

/// A test is tried in this many schedules, or until its runs without a race have taken `QUIET_TIME`.
const SCHEDULES: u32 = 16;
const QUIET_TIME: Duration = Duration::from_millis(300);

pub(super) fn weaken<'a>(runner: &Runner<'a>, table: &OrderingTable, test: &Test<'a>) -> Result<()> {
    let options = RunOptions { first_run: Some(test.first_run), ..RunOptions::default() };
    Weakening { runner, table, job: &test.job, options, quiet_time: Duration::ZERO }.try_schedules()
}

/// The runs of one test.
struct Weakening<'r, 'a> {
    runner: &'r Runner<'a>,
    table: &'r OrderingTable,
    job: &'r Job<'a>,
    /// These hold the current schedule.
    options: RunOptions<'r>,
    quiet_time: Duration,
}

impl Weakening<'_, '_> {
    fn try_schedules(&mut self) -> Result<()> {
        let (hunt, test) = (self.runner.hunt, self.job.tests[0]);
        let (effort, level) = (hunt.effort, hunt.effort.stress_level());
        let most_time =
            effort.duration.unwrap_or(if effort.runs.is_some() { Duration::MAX } else { QUIET_TIME * level });
        // Two orderings may each make up for the other, so groups that were split stay apart.
        let mut quiet_groups: Vec<Vec<Half>> = vec![Vec::new()];
        for number in 0..effort.runs.unwrap_or(SCHEDULES * level) {
            let mut groups = std::mem::take(&mut quiet_groups);
            let is_new = |half: &&Half| !groups.iter().any(|group| group.contains(half));
            let new: Vec<Half> =
                lock(&self.runner.report.reached)[test].keys().filter(is_new).cloned().collect();
            groups[0].extend(new);
            let seed = digest::number((hunt.seed, test, number));
            self.options.plan = Plan { seed, ..Plan::default() };
            let stress = Stress::new(seed, if number == 0 { 0 } else { level });
            self.options.one_processor = stress.apply(&mut self.options.plan);
            while let Some(mut group) = groups.pop().filter(|_| !interrupt::is_requested()) {
                group.retain(|half| half.bit != Target::SEQ_CST_PART && !self.table.is_needed(half));
                match self.try_group(&group)? {
                    Some(parts) => groups.extend(parts),
                    None => quiet_groups.push(group),
                }
            }
            if quiet_groups.is_empty() || self.quiet_time >= most_time {
                break;
            }
        }
        Ok(())
    }

    fn targets(&self, group: &[Half]) -> Vec<Target> {
        let reached = lock(&self.runner.report.reached);
        let sites = group.iter().flat_map(|half| &reached[self.job.tests[0]][half]);
        sites.map(|&(site, weakens)| Target { site, weakens, ..Target::default() }).collect()
    }

    /// Returns the groups to try in its place, or `None` if it gave no race.
    fn try_group(&mut self, group: &[Half]) -> Result<Option<Vec<Vec<Half>>>> {
        let targets = self.targets(group);
        if group.is_empty() || (group.len() > 1 && targets.len() > MAX_TARGETS) {
            return Ok(Some(split(group, |_| false)));
        }
        let Some((race, blamed)) = self.run(&targets)? else { return Ok(None) };
        let [half] = group else {
            let targets_of = |half: &Half| self.targets(std::slice::from_ref(half));
            return Ok(Some(split(group, |half| {
                targets_of(half).iter().any(|at| blamed.contains(&at.site))
            })));
        };
        // This schedule may have the race with nothing weakened, and then it is reported like any other.
        if blamed.is_empty() || !blamed.iter().all(|&site| targets.iter().any(|target| target.site == site)) {
            self.runner.run(self.job, self.options, &self.runner.admit(Need::Share(CORE)))?;
        }
        if lock(&self.runner.hunt.findings).has(&race) {
            return Ok(None);
        }
        self.table.note_needed(half, self.job.tests[0], Some(&race));
        Ok(Some(Vec::new()))
    }

    /// Runs until the first race that no ordinary run has shown, and returns it with the sites that it blames.
    fn run(&mut self, targets: &[Target]) -> Result<Option<(Race, Vec<u32>)>> {
        let (runner, job, is_enough, mut found) = (self.runner, self.job, Cell::new(false), None);
        let on_event = |event, _: &_| match event {
            Event::Race(raw) if raw.race.is_by_order != 0 && found.is_none() => {
                let race = runner.report.name_race(job, &raw, &[]).map(|named| named.race);
                found = race
                    .filter(|race| race.suppressed_by.is_none() && !lock(&runner.hunt.findings).has(race))
                    .map(|race| (race, raw.blame.iter().map(|blame| blame.site).collect()));
                is_enough.set(found.is_some());
            }
            Event::AtomicSite(site, modules) => runner.report.record_atomic_site(job, &site, &modules),
            _ => {}
        };
        let (permit, start) = (runner.admit(Need::Share(CORE / 2)), Instant::now());
        let trial = runner.trial(job, RunOptions { targets, ..self.options });
        Trial { is_enough: Some(&|| is_enough.get()), ..trial }
            .run(on_event, |load| permit.note_load(load))?;
        if found.is_none() {
            self.quiet_time += start.elapsed();
        }
        Ok(found)
    }
}
