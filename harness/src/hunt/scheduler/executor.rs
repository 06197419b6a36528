//! Runs the schedules of one test, and turns what they log into plain data. It decides nothing.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::Result;
use kcsan_runtime::wire::schedule::{Action, Choice, Decision, SiteRecord, Summary};
use kcsan_runtime::wire::{Operation, Target};

use super::verdict::{self, Failure, Verdict};
use crate::evidence::bookkeeping::Owner;
use crate::evidence::story::{self, NamedStep};
use crate::hunt::data::{Job, RawSuspect, SitePair, site_pair};
use crate::hunt::services::{RunOptions, Runner};
use crate::model::schedule::{Replay, Schedule};
use crate::run::events::{Event, Modules, RawRace, RawStack};
use crate::run::{End, Execution, ForkServer, Limits, lock};

/// A story covers at most so many of the last steps.
const STORY_STEPS: u32 = 5000;

/// What one schedule has shown.
pub(crate) struct Run {
    pub(crate) verdict: Verdict,
    pub(crate) summary: Summary,
    pub(crate) races: Vec<RawRace>,
    pub(crate) suspects: Vec<RawSuspect>,
    end: End,
    steps: Vec<NamedStep>,
    crash: Option<RawStack>,
}

impl Run {
    pub(crate) fn race_at(&self, sites: SitePair) -> Option<&RawRace> {
        self.races.iter().find(|raw| sites_of(raw) == sites)
    }
}

pub(crate) fn sites_of(raw: &RawRace) -> SitePair {
    site_pair(raw.race.watcher.site, raw.race.partner.site)
}

/// A schedule, as the user is told of it.
#[derive(Clone, Default)]
pub(crate) struct Account {
    pub(crate) word: String,
    pub(crate) story: String,
    /// What the test printed, and where its threads stand.
    pub(crate) output: String,
}

pub(crate) struct Executor<'r, 'a> {
    pub(crate) runner: &'r Runner<'a>,
    pub(crate) job: &'r Job<'a>,
    pub(crate) server: ForkServer,
    pub(crate) limits: Limits,
    /// The most steps of a schedule that has passed, or 0.
    pub(crate) longest_pass: u32,
    /// The sites that are not known to be contended yet, by their places in the table.
    sites: HashMap<u32, (SiteRecord, Modules)>,
    seen_races: HashSet<SitePair>,
    /// Every schedule logs them anew. With `None` they are of no interest.
    seen_atomic_sites: Option<HashSet<[u32; 3]>>,
}

impl<'r, 'a> Executor<'r, 'a> {
    /// The clocks and the memory model take the orderings at `targets` for weaker than they are.
    pub(crate) fn start(
        runner: &'r Runner<'a>,
        job: &'r Job<'a>,
        limits: Limits,
        targets: &[Target],
    ) -> Result<Self> {
        let options = RunOptions { is_uncaptured: true, targets, ..RunOptions::default() };
        let server = ForkServer::start(&runner.trial(job, options))?;
        let (sites, seen_races, seen_atomic_sites) = (HashMap::new(), HashSet::new(), Some(HashSet::new()));
        Ok(Self { runner, job, server, limits, longest_pass: 0, sites, seen_races, seen_atomic_sites })
    }

    /// The orderings that its schedules reach do not count as reached.
    pub(crate) fn without_atomic_sites(self) -> Self {
        Self { seen_atomic_sites: None, ..self }
    }

    /// The races of the run that no earlier call has returned.
    pub(crate) fn new_races<'x>(&mut self, run: &'x Run) -> Vec<&'x RawRace> {
        run.races.iter().filter(|raw| self.seen_races.insert(sites_of(raw))).collect()
    }

    pub(crate) fn run(&mut self, schedule: &Schedule) -> Run {
        // A patient schedule is meant to take its time.
        let extra = Duration::from_millis(schedule.request.real_wait_ms.into());
        let limits = Limits { time: self.limits.time + extra * 20, blocked: self.limits.blocked + extra };
        let Execution { end, summary, events } = self.server.run(schedule, limits);
        let verdict = verdict::judge(end, &summary, self.job.should_panic, self.longest_pass);
        if verdict == Verdict::Passed {
            self.longest_pass = self.longest_pass.max(summary.steps);
        }
        let (races, suspects, steps) = Default::default();
        let mut run = Run { verdict, summary, end, races, suspects, steps, crash: None };
        for event in events {
            match event {
                Event::Race(raw) => run.races.push(*raw),
                Event::Suspect(suspect, modules) => run.suspects.push((suspect, modules)),
                Event::SchedulingSite(site, modules) => _ = self.sites.insert(site.index, (*site, modules)),
                Event::Step(step, modules) => {
                    let frames = self.runner.report.name_whole_stack(self.job, &modules, &step.stack);
                    run.steps.push(NamedStep { step: *step, frames });
                }
                Event::RelaxedConflict(..) => {}
                Event::LastStack(stack) => run.crash = Some(*stack),
                Event::AtomicSite(site, modules) => {
                    let key = [site.site, site.order.0, site.failure_order.0];
                    if self.seen_atomic_sites.as_mut().is_some_and(|seen| seen.insert(key)) {
                        self.runner.report.record_atomic_site(self.job, &site, &modules);
                    }
                }
            }
        }
        run
    }

    /// The keys and owners of the sites that have turned out to be worth a preemption since the last call.
    pub(crate) fn new_preemptible_sites(&mut self) -> Vec<(u32, Owner)> {
        let contended = self.server.contended(self.sites.keys().copied());
        let sites = contended.iter().filter_map(|index| self.sites.remove(index));
        let with_owner = |(site, modules): (SiteRecord, Modules)| {
            Some((site.key, lock(&self.runner.report.namer).owner_of_step(&modules, &site.stack)?))
        };
        let mut sites: Vec<_> = sites.filter_map(with_owner).collect();
        sites.sort_unstable();
        sites
    }

    pub(crate) fn decisions(&self, run: &Run) -> Option<Vec<Decision>> {
        self.server.decisions(&run.summary)
    }

    /// The schedule with its last steps logged. `steps` is how many it has.
    pub(crate) fn logged(schedule: &Schedule, steps: u32) -> Schedule {
        let mut logged = schedule.clone();
        logged.request.logs_from = steps.saturating_sub(STORY_STEPS) + 1;
        logged
    }

    /// What the test printed in the last schedule.
    pub(crate) fn output(&self) -> String {
        without_libtest(&self.server.output(), self.job.tests[0])
    }

    /// `run` is the last one, and of the logged `schedule`. `needed` is as for [`story::tell`].
    pub(crate) fn account(&self, schedule: &Schedule, run: &Run, needed: &[bool]) -> Account {
        let (report, mut output) = (&self.runner.report, self.output());
        match run.verdict {
            Verdict::Failed(Failure::Deadlock) => {
                output += "deadlock: every thread waits with no time limit\n"
            }
            Verdict::Failed(Failure::Spin) => {
                output += "endless spin: no thread gets on, though each has its turns\n"
            }
            _ => {}
        }
        output += &story::stuck_threads(&run.steps);
        if let (End::Exited(status), Verdict::Failed(Failure::Crash)) = (run.end, run.verdict) {
            output += &format!("{status}\n");
            for RawStack { last, thread_name, modules } in run.crash.iter() {
                output += &format!("\ntask {} ({thread_name}) crashed at:\n", last.thread);
                output.extend(
                    report
                        .name_stack(self.job, modules, &last.stack)
                        .iter()
                        .map(|frame| format!(" {frame}\n")),
                );
            }
        }
        // A stale read before the story's first step has no row to be told in.
        let is_stale = |named: &&NamedStep| {
            (named.step.action, named.step.operation) == (Action::ATOMIC, Operation::LOAD)
                && named.step.detail != 0
        };
        let needed = &needed[needed.len().saturating_sub(run.steps.iter().filter(is_stale).count())..];
        let mut story = story::tell(self.job.tests[0], &run.steps, schedule.request.logs_from <= 1, needed);
        if run.summary.met_outside != 0 {
            story += "\nSomething outside the process had a say, so a replay may differ.\n";
        } else if !self.server.has_fixed_addresses {
            story += "\nThe system refused to switch address randomisation off, so a replay may differ.\n";
        }
        let replay = Replay { origin: report.origin(self.job), schedule: schedule.clone() };
        Account { word: replay.word(), story, output }
    }
}

pub(crate) fn is_stale_read(decision: &Decision) -> bool {
    decision.choice == Choice::STALE_READ
}

/// libtest's own lines say nothing here, and its advice on backtraces would not work.
fn without_libtest(output: &str, test: &str) -> String {
    let printed = output
        .split_once(&format!("test {test} "))
        .map_or(output, |(_, rest)| rest.split_once("... ").map_or(rest, |(_, printed)| printed));
    let printed = printed.rsplit_once("FAILED\n\nfailures:\n").map_or(printed, |(printed, summary)| {
        // For a test that should have panicked, the summary has the only word on it.
        if printed.trim().is_empty() { summary } else { printed }
    });
    let printed = printed.rsplit_once("ok\n\ntest result: ok.").map_or(printed, |(printed, _)| printed);
    let lines = printed.trim().lines().filter(|line| !line.starts_with("note: run with `RUST_BACKTRACE"));
    lines.flat_map(|line| [line, "\n"]).collect()
}
