//! One processor's search of one test's schedules.

use std::collections::{BTreeSet, HashMap};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcsan_presets::Key;
use kcsan_runtime::wire::Target;
use kcsan_runtime::wire::schedule::Request;

use super::allowance::{Allowance, FAILURES_BEFORE_PATIENCE};
#[cfg(test)]
use super::determinism::run_again;
use super::tally::Tally;
use crate::base::{digest, interrupt};
use crate::hunt::data::{Progress, RawSuspect, SitePair, Test, site_pair};
use crate::hunt::scheduler::investigate::{self, Confirmation};
use crate::hunt::scheduler::{Escape, Executor, Failure, Generator, Run, Verdict, sites_of, with_patience};
use crate::hunt::services::Runner;
use crate::model::schedule::Schedule;
use crate::run::events::Modules;
use crate::run::{CORE, Need, lock};

/// A worker gives its processor up so often, so that a replay which must run alone gets its turn.
const SLICE: Duration = Duration::from_millis(50);
const SHRINKING_TIME: Duration = Duration::from_secs(1);
const MOST_UNREPEATABLE: u32 = 3;

pub(super) struct Worker<'r, 'a> {
    test: &'r Test<'a>,
    tally: &'r Mutex<Tally>,
    allowance: Allowance,
    executor: Executor<'r, 'a>,
    generator: Generator,
    spent: Duration,
    need: Need,
    last_pass: Option<Schedule>,
    /// It waits until some schedule has passed.
    failing: Option<(Schedule, Failure)>,
    failures: u32,
    unrepeatable: u32,
    suspects: HashMap<SitePair, (Modules, [u64; 2])>,
}

impl<'r, 'a> Worker<'r, 'a> {
    /// `number` tells it from the other workers of the test.
    pub(super) fn start(
        runner: &'r Runner<'a>,
        test: &'r Test<'a>,
        number: usize,
        tally: &'r Mutex<Tally>,
        allowance: Allowance,
    ) -> Result<Self> {
        let hunt = runner.hunt;
        let seed = digest::number((hunt.seed, &test.result.name, number));
        let targets =
            if number == 0 && allowance.affords_targets(test) { unlocked_sites(test) } else { Vec::new() };
        let (has_targets, early_timeout_us) = (!targets.is_empty(), hunt.config.number(Key::EarlyTimeoutUs));
        let limits = allowance.limits(hunt.effort, test, has_targets);
        let mut worker = Self {
            test,
            tally,
            allowance,
            executor: Executor::start(runner, &test.job, limits, &targets)?,
            generator: Generator::new(seed, early_timeout_us, test.first_run),
            spent: Duration::ZERO,
            need: if test.is_exclusive { Need::Exclusive } else { Need::Share(CORE) },
            last_pass: None,
            failing: None,
            failures: 0,
            unrepeatable: 0,
            suspects: HashMap::new(),
        };
        worker.note_suspects(&test.suspects);
        if has_targets {
            worker.generator.note_targets();
        }
        Ok(worker)
    }

    /// Returns the suspects that stay unproved.
    pub(super) fn search(mut self) -> Vec<(Modules, [u64; 2])> {
        let (runner, mut replays) = (self.executor.runner, Duration::ZERO);
        while self.wants_more(self.spent) {
            let permit = runner.admit(self.need);
            let pinned = self.executor.server.pin();
            let start = Instant::now();
            while start.elapsed() < SLICE
                && !self.has_failure_to_check()
                && self.claim(self.spent + start.elapsed())
            {
                self.run_one();
            }
            self.spent += start.elapsed();
            drop((pinned, permit));
            let schedules = lock(self.tally).completed;
            (runner.hunt.observer)(Progress::Exploring { test: &self.test.result.name, schedules });
            if self.has_failure_to_check() {
                let start = Instant::now();
                self.check_failure();
                replays += start.elapsed();
            }
        }
        lock(self.tally).note_time(self.spent + replays);
        match self.failing {
            _ if interrupt::is_requested() => {}
            // It is only a guess until a patient schedule has spun too, and the time has not sufficed for one.
            Some((_, Failure::Spin)) if self.failures < FAILURES_BEFORE_PATIENCE => {
                self.give_up(Escape::TooLong)
            }
            Some(_) => self.give_up(Escape::AlwaysFails),
            None => {}
        }
        // Until its first schedule, the process may not have attached to its session.
        if self.generator.has_begun() {
            runner.report.count_session(&self.executor.server.session);
        }
        self.generator.unproved().filter_map(|sites| self.suspects.remove(&sites)).collect()
    }

    fn wants_more(&self, spent: Duration) -> bool {
        let most_failures = self.allowance.most_failures_without_a_pass;
        // A failure is worth a little more than the allowance, to find the passing schedule that it needs.
        let is_due = |tally: &Tally| match &self.failing {
            Some(_) => {
                tally.failure.is_none() && self.failures < most_failures && spent < self.time_to_find_a_pass()
            }
            None => tally.wants_more(self.allowance, spent, self.generator.has_untried_suspect()),
        };
        !interrupt::is_requested() && is_due(&lock(self.tally))
    }

    fn time_to_find_a_pass(&self) -> Duration {
        self.allowance.time.unwrap_or(self.executor.limits.time) + SHRINKING_TIME
    }

    /// Takes the next schedule out of the allowance, if there is one.
    fn claim(&self, spent: Duration) -> bool {
        self.wants_more(spent) && {
            let mut tally = lock(self.tally);
            let is_left =
                self.failing.is_some() || self.allowance.schedules.is_none_or(|most| tally.started < most);
            tally.started += u32::from(is_left);
            is_left
        }
    }

    fn has_failure_to_check(&self) -> bool {
        self.failing.is_some() && (self.last_pass.is_some() || self.test.result.status.is_failure())
    }

    fn give_up(&self, escape: Escape) {
        lock(self.tally).given_up.get_or_insert((escape, self.executor.output()));
    }

    fn note_suspects(&mut self, suspects: &[RawSuspect]) {
        for (suspect, modules) in suspects {
            let sites = site_pair(suspect.first.site, suspect.second.site);
            self.generator.note_suspect(sites, suspect.ordered != 0);
            self.suspects
                .entry(sites)
                .or_insert_with(|| (modules.clone(), [suspect.first.pc, suspect.second.pc]));
        }
    }

    fn run_one(&mut self) {
        let schedule = self.generator.next(self.executor.longest_pass);
        let run = self.executor.run(&schedule);
        #[cfg(test)]
        run_again(&mut self.executor, &schedule, &run);
        if interrupt::is_requested() && run.races.is_empty() {
            return;
        }
        self.generator.note(&schedule.request, &run.summary);
        self.generator.preemptible.extend(self.executor.new_preemptible_sites());
        self.note_suspects(&run.suspects);
        let mut tally = lock(self.tally);
        tally.count(run.verdict, run.summary.reads_from);
        tally.met_outside |= run.summary.met_outside != 0;
        drop(tally);
        match run.verdict {
            Verdict::Passed if run.summary.holds == 0 => self.last_pass = Some(schedule.clone()),
            Verdict::Failed(failure) => {
                self.failures += 1;
                self.failing.get_or_insert((schedule.clone(), failure));
                // The scheduler's guesses may be what lets no schedule pass.
                if self.failures == FAILURES_BEFORE_PATIENCE
                    && !self.has_failure_to_check()
                    && self.generator.become_patient()
                {
                    self.failing = Some((with_patience(&schedule, self.test.first_run), failure));
                }
            }
            _ => {}
        }
        self.record_races(&schedule, &run);
    }

    /// The first race that counts gets a short schedule and a story.
    fn record_races(&mut self, schedule: &Schedule, run: &Run) {
        let (report, job) = (&self.executor.runner.report, &self.test.job);
        for raw in self.executor.new_races(run) {
            let sites = sites_of(raw);
            let commands = self.executor.server.session.filter_commands();
            let Some(counts) = report.would_count(job, raw, &commands) else { continue };
            self.generator.note_race(sites);
            let mut told = None;
            if counts && self.allowance.tells_of_races && lock(self.tally).race.is_none() {
                let races = |run: &Run| run.race_at(sites).is_some();
                told = self.unhurried(|Self { executor, .. }| {
                    let short = investigate::simplify(executor, schedule, SHRINKING_TIME / 4, &races);
                    // A replay would lack the targets.
                    let can_be_replayed = short.request.watched_site != Request::TARGETED_SITES;
                    can_be_replayed.then(|| investigate::narrate(executor, &short, &races)).flatten()
                });
            }
            let (account, raw) = match &told {
                Some((account, run)) => (Some(account), run.race_at(sites).unwrap_or(raw)),
                None => (None, raw),
            };
            report.record_race_in(job, raw, &commands, account.map(|account| &*account.word));
            let mut tally = lock(self.tally);
            tally.race = tally.race.take().or(account.cloned());
            if counts {
                tally.note_race();
            }
        }
    }

    /// A failure counts once it has come again on its own, and a schedule that passed still passes.
    fn check_failure(&mut self) {
        let Some((schedule, failure)) = self.failing.take() else { return };
        let _alone = self.executor.runner.admit(Need::Exclusive);
        if lock(self.tally).failure.is_some() {
            return;
        }
        self.unhurried(|worker| worker.replay_failure(schedule, failure));
    }

    /// The replays take longer than the schedule did, as they log its steps.
    fn unhurried<R>(&mut self, replay: impl FnOnce(&mut Self) -> R) -> R {
        let limits = self.executor.limits;
        self.executor.limits.time = limits.time.max(SHRINKING_TIME * 5);
        let result = replay(self);
        self.executor.limits = limits;
        result
    }

    fn replay_failure(&mut self, schedule: Schedule, failure: Failure) {
        let (_pinned, executor, first_run) =
            (self.executor.server.pin(), &mut self.executor, self.test.first_run);
        let fails = |run: &Run| run.verdict == Verdict::Failed(failure);
        let short = investigate::simplify(executor, &schedule, SHRINKING_TIME, &fails);
        // Shrinking may have ended at a failure that only the scheduler's guesses cause.
        let mut confirmation = (short.clone(), investigate::confirm(executor, &short, failure, first_run));
        if confirmation.1 != Confirmation::Confirmed && short != schedule {
            confirmation = (schedule.clone(), investigate::confirm(executor, &schedule, failure, first_run));
        }
        let refutation = match confirmation {
            (schedule, Confirmation::Confirmed) => {
                let told = (0..3).find_map(|_| investigate::narrate(executor, &schedule, &fails));
                let still_passes =
                    |pass: &Schedule| (0..3).any(|_| executor.run(pass).verdict == Verdict::Passed);
                match (told, self.last_pass.as_ref().is_none_or(still_passes)) {
                    (_, false) => Escape::AlwaysFails,
                    (None, _) => Escape::Unrepeatable,
                    (Some((account, _)), _) => return lock(self.tally).failure = Some((failure, account)),
                }
            }
            (_, Confirmation::Impatience) if self.generator.become_patient() => return,
            (_, Confirmation::Impatience) => Escape::Unrepeatable,
            (_, Confirmation::Refuted(escape)) => escape,
        };
        // It may have collided with a schedule that ran beside it, on a file or a port.
        self.need = Need::Exclusive;
        self.unrepeatable += 1;
        if (refutation != Escape::Unrepeatable || self.unrepeatable > MOST_UNREPEATABLE)
            && !interrupt::is_requested()
        {
            self.give_up(refutation);
        }
    }
}

/// Both sides of each suspect of the first run in which one side lacked the other's lock.
fn unlocked_sites(test: &Test<'_>) -> Vec<Target> {
    let suspects = test.suspects.iter().map(|(suspect, _)| suspect).filter(|suspect| suspect.lacks_lock != 0);
    let sites: BTreeSet<u32> =
        suspects.flat_map(|suspect| [suspect.first.site, suspect.second.site]).collect();
    sites.into_iter().map(|site| Target { site, ..Target::default() }).collect()
}
