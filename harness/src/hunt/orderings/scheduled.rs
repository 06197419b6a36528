//! Weakens a test's orderings in chosen schedules.
//!
//! Nothing here depends on the seed, on time or on other tests, so every invocation gives the same list.

use std::time::Duration;

use anyhow::Result;
use kcsan_presets::Key;
use kcsan_runtime::wire::{MAX_TARGETS, Target};

use super::split::split;
use crate::base::{digest, interrupt};
use crate::evidence::orderings::Half;
use crate::hunt::data::Test;
use crate::hunt::scheduler::{Executor, Generator, PreemptibleSites, Run, Verdict, sites_of};
use crate::hunt::services::Runner;
use crate::model::Race;
use crate::model::schedule::Schedule;
use crate::run::{CORE, Limits, Need, lock};
use crate::verdict::orderings::OrderingTable;

/// A group is tried in so many schedules, or in fewer if they take so many steps in all.
const SCHEDULES: u32 = 100;
const STEPS: u32 = 400_000;

/// What a group of weakened orderings has led to: a race with the sites that it blames, or else a failure.
type Finding = Option<(Race, Vec<u32>)>;

struct Weakening<'r, 'a> {
    runner: &'r Runner<'a>,
    test: &'r Test<'a>,
    /// It runs the test with nothing weakened.
    control: Executor<'r, 'a>,
    preemptible: PreemptibleSites,
    schedules: u32,
}

/// Returns whether the scheduler can hold the test.
pub(super) fn weaken<'a>(runner: &Runner<'a>, table: &OrderingTable, test: &Test<'a>) -> Result<bool> {
    let (name, reached) = (&test.result.name, &runner.report.reached);
    let _permit = runner.admit(if test.is_exclusive { Need::Exclusive } else { Need::Share(CORE) });
    // What real threads have reached differs from run to run.
    let by_luck = lock(reached).remove(name).unwrap_or_default();
    let Some(mut weakening) = Weakening::survey(runner, test)? else {
        for (half, sites) in by_luck {
            lock(reached).entry(name.clone()).or_default().entry(half).or_default().extend(sites);
        }
        return Ok(false);
    };
    let sites = lock(reached).get(name).cloned().unwrap_or_default();
    let targets_of = |group: &[Half]| -> Vec<Target> {
        let sites = group.iter().flat_map(|half| &sites[half]);
        sites.map(|&(site, weakens)| Target { site, weakens, ..Target::default() }).collect()
    };
    let mut groups = vec![Vec::from_iter(sites.keys().cloned())];
    while let Some(group) = groups.pop().filter(|_| !interrupt::is_requested()) {
        let targets = targets_of(&group);
        let finding = match &group[..] {
            [] => continue,
            [_, _, ..] if targets.len() > MAX_TARGETS => None,
            _ => match weakening.search(&targets)? {
                Some(finding) => finding,
                None => continue,
            },
        };
        if let [half] = &group[..] {
            table.note_needed(half, name, finding.as_ref().map(|(race, _)| race));
            continue;
        }
        let blamed = finding.map(|(_, blamed)| blamed).unwrap_or_default();
        let is_blamed = |half: &Half| {
            half.bit != Target::SEQ_CST_PART && sites[half].iter().any(|(site, _)| blamed.contains(site))
        };
        groups.extend(split(&group, is_blamed));
    }
    Ok(true)
}

fn limits(runner: &Runner<'_>, test: &Test<'_>) -> Limits {
    Limits {
        time: runner.hunt.effort.timeout(Some(test.first_run)),
        blocked: Duration::from_secs(1) + test.first_run * 2,
    }
}

impl<'r, 'a> Weakening<'r, 'a> {
    /// Runs the test as it is, to learn its sites. `None` if the scheduler cannot hold it.
    fn survey(runner: &'r Runner<'a>, test: &'r Test<'a>) -> Result<Option<Self>> {
        let control = Executor::start(runner, &test.job, limits(runner, test), &[])?;
        let effort = runner.hunt.effort;
        let most = effort.runs.unwrap_or(SCHEDULES * effort.stress_level());
        let mut this = Self { runner, test, control, preemptible: PreemptibleSites::default(), schedules: 0 };
        let (mut generator, mut steps, mut passes) = (this.generator(), 0, 0);
        let _pinned = this.control.server.pin();
        while this.schedules < most && (effort.runs.is_some() || steps < STEPS * effort.stress_level()) {
            let schedule = Self::next(&mut generator, &this.control);
            let run = this.control.run(&schedule);
            if matches!(run.verdict, Verdict::Escaped(_))
                || run.summary.met_outside != 0
                || interrupt::is_requested()
            {
                return Ok(None);
            }
            generator.note(&schedule.request, &run.summary);
            generator.preemptible.extend(this.control.new_preemptible_sites());
            this.record_races(&run);
            passes += u32::from(run.verdict == Verdict::Passed);
            (this.schedules, steps) = (this.schedules + 1, steps.saturating_add(run.summary.steps));
        }
        this.preemptible = generator.preemptible;
        Ok((passes > 0).then_some(this))
    }

    fn generator(&self) -> Generator {
        let seed = digest::number(&self.test.result.name);
        let mut generator =
            Generator::new(seed, self.runner.hunt.config.number(Key::EarlyTimeoutUs), self.test.first_run);
        generator.preemptible.clone_from(&self.preemptible);
        generator
    }

    fn next(generator: &mut Generator, executor: &Executor<'_, '_>) -> Schedule {
        let mut schedule = generator.next(executor.longest_pass);
        (schedule.request.watched_site, schedule.request.most_steps) = (0, STEPS / 2);
        schedule
    }

    /// A race that is there with nothing weakened is reported like any other.
    fn record_races(&mut self, run: &Run) {
        for raw in self.control.new_races(run) {
            self.runner.report.record_race(&self.test.job, raw, &[]);
        }
    }

    /// Looks for a schedule that goes wrong with these orderings weakened, and does not with them as they are.
    fn search(&mut self, targets: &[Target]) -> Result<Option<Finding>> {
        let (runner, job, mut generator) = (self.runner, &self.test.job, self.generator());
        let mut executor = Executor::start(runner, job, self.control.limits, targets)?.without_atomic_sites();
        let _pinned = (executor.server.pin(), self.control.server.pin());
        for _ in (0..self.schedules).take_while(|_| !interrupt::is_requested()) {
            let schedule = Self::next(&mut generator, &executor);
            let run = executor.run(&schedule);
            generator.note(&schedule.request, &run.summary);
            let (races, has_failed) = (executor.new_races(&run), matches!(run.verdict, Verdict::Failed(_)));
            let script = (has_failed || !races.is_empty()).then(|| executor.decisions(&run)).flatten();
            let Some(script) = script else { continue };
            let control = self.control.run(&schedule.scripted(script));
            self.record_races(&control);
            for raw in races.into_iter().filter(|raw| control.race_at(sites_of(raw)).is_none()) {
                let race = runner.report.name_race(job, raw, &[]).map(|named| named.race);
                if let Some(race) =
                    race.filter(|race| race.suppressed_by.is_none() && !lock(&runner.hunt.findings).has(race))
                {
                    return Ok(Some(Some((race, raw.blame.iter().map(|blame| blame.site).collect()))));
                }
            }
            // A test that collides with another process fails by chance, and not twice in a row.
            if has_failed
                && control.verdict == Verdict::Passed
                && executor.run(&schedule).verdict == run.verdict
            {
                return Ok(Some(None));
            }
        }
        Ok(None)
    }
}
