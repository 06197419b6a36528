//! One run: its session, its process, and what came of it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use kcsan_runtime::wire::{self, Counter, Plan, Target, flag};

use super::leads::{Pair, pair};
use super::{Hunt, Job, Progress, lock};
use crate::model::Status;
use crate::run::events::{Event, Modules, RawRace, Reader};
use crate::run::{Ending, Launch, Session, Supervision};

#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    /// `None` runs with the detector off.
    pub(super) plan: Option<Plan>,
    pub(super) targets: &'a [Target],
    pub(super) supervision: Supervision,
}

pub(super) struct Observation {
    pub(super) ending: Ending,
    pub(super) suspects: Vec<(wire::Suspect, Modules)>,
    /// The sites of each proven race, and its mode.
    pub(super) witnessed: Vec<(Pair, u32)>,
    pub(super) starved: Vec<Pair>,
    pub(super) has_threads: bool,
    pub(super) shares_memory: bool,
    pub(super) delayed: Duration,
}

impl Hunt<'_> {
    /// Returns `None` if we were interrupted. Races are recorded as they come, so none is lost.
    pub(super) fn attempt(
        &self,
        job: &Job<'_>,
        launch: &Launch,
        attempt: Attempt<'_>,
    ) -> Result<Option<Observation>> {
        let mut settings = self.settings;
        if attempt.plan.is_none() {
            settings.flags &= !flag::EARLY_ENABLE;
        }
        let session = Session::create(settings, attempt.plan.unwrap_or_default(), attempt.targets)?;
        let mut launch = launch.clone();
        launch.variables.extend([session.variable()]);
        let (mut reader, mut suspects, mut witnessed) = (Reader::default(), Vec::new(), Vec::new());
        let mut drain = |live| {
            while let Some(event) = reader.next(session.log(), live) {
                match event {
                    Event::Suspect(suspect, modules) => suspects.push((suspect, modules)),
                    Event::Race(raw) => witnessed.extend(self.record(job, &raw, &session)),
                }
            }
        };
        let ending = launch.run(attempt.supervision, || drain(true))?;
        drain(false);
        suspects.retain(|(suspect, modules)| !lock(&self.namer).is_std_bookkeeping(modules, suspect));
        let header = session.header();
        if attempt.plan.is_some() {
            let checked = &mut lock(&self.outcome).checked;
            checked.runs += 1;
            checked.watchpoints += session.counter(Counter::SetupWatchpoints);
            checked.dropped += session.counter(Counter::NoCapacity) + session.counter(Counter::ReportRaces);
            if header.attached.load(Relaxed) == 0 && !checked.not_instrumented.contains(&job.program.id) {
                checked.not_instrumented.push(job.program.id.clone());
            }
        }
        let Some(mut ending) = ending else { return Ok(None) };
        ending.status = match ending.status {
            Status::Passed if job.should_panic => Status::Failed,
            Status::Failed | Status::Crashed if job.should_panic => Status::Passed,
            status => status,
        };
        let aimed = header.targets.iter().zip(&header.progress).take(attempt.targets.len());
        let starved = aimed
            .filter(|(_, progress)| progress.starved.load(Relaxed) != 0 && progress.holds.load(Relaxed) == 0);
        Ok(Some(Observation {
            ending,
            suspects,
            witnessed,
            starved: starved.map(|(target, _)| pair(target.site, target.partner)).collect(),
            has_threads: header.nested_threads.load(Relaxed) != 0 || header.attached.load(Relaxed) > 1,
            shares_memory: header.shares_memory.load(Relaxed) != 0,
            delayed: Duration::from_micros(header.delayed_us.load(Relaxed)),
        }))
    }

    fn record(&self, job: &Job<'_>, raw: &RawRace, session: &Session) -> Option<(Pair, u32)> {
        let wire::Race { watcher, partner, blame, .. } = &raw.race;
        // A test that stages its own race collects the report itself.
        if watcher.capture != 0 || (partner.size != 0 && partner.capture != 0) {
            return None;
        }
        let commands = session.filter_commands();
        let extended = (!commands.is_empty()).then(|| self.filter.with_commands(&commands));
        let mut named = lock(&self.namer).name(raw, extended.as_ref().unwrap_or(&self.filter))?;
        (named.race.tests, named.tests_are_guessed) = job.tests_behind(raw, &mut lock(&self.namer));
        named.race.reproduce = Some(self.rerun.command(job.program, &named.race.tests));
        if let Some(race) = lock(&self.findings).add(named)
            && race.suppressed_by.is_none()
            && !self.snapshot.is_some_and(|snapshot| snapshot.accounts_for(race))
        {
            (self.observer)(Progress::Race(race));
        }
        Some((pair(watcher.site, partner.site), blame.mode as u32))
    }
}
