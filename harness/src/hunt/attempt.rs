//! One run of a job: records its races, and says what else came of it.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use kcsan_presets::Key;
use kcsan_runtime::wire::{self, Counter, Plan, Target, flag};

use super::binary::Binary;
use super::job::Job;
use super::leads::{Pair, pair};
use super::machine::{Permit, lock};
use super::roll::is_concurrent;
use super::state::Progress;
use crate::evidence::doctest::Relocation;
use crate::evidence::naming::thread_name;
use crate::model::{Status, settings};
use crate::run::events::{Event, Modules, RawRace, RawStack};
use crate::run::libtest::{self, Selection};
use crate::run::{Finished, Session, Supervision, Trial};

/// Of the start of one test's output, and of its end.
const KEPT_BYTES: usize = 32 << 10;
const KEPT_BYTES_OF_MANY: usize = 4 << 20;

/// By default, the detector is on and adds no delay but its sampling.
#[derive(Clone, Copy, Default)]
pub(super) struct Attempt<'a> {
    pub(super) is_off: bool,
    /// Its seed and its delays. The rest is filled in.
    pub(super) plan: Plan,
    pub(super) targets: &'a [Target],
    pub(super) one_processor: Option<usize>,
    /// The time of the job's first run, if this is a further one.
    pub(super) first_run: Option<Duration>,
    /// The user may see its output, and the tests that end in it are of use even if it is interrupted.
    pub(super) is_first: bool,
}

/// How a test or a process ended.
#[derive(Clone)]
pub(super) struct Fate {
    pub(super) status: Status,
    /// A crash or a deadlock, which no timing may cause in a correct program.
    pub(super) is_grave: bool,
    /// It ran out of time while it was at work.
    pub(super) may_be_slow: bool,
    pub(super) output: String,
    pub(super) elapsed: Duration,
}

pub(super) struct Observation<'a> {
    pub(super) process: Fate,
    /// The tests that came to an end. One that ran alone shares the end of its process.
    pub(super) tests: HashMap<&'a str, Fate>,
    /// The test whose thread crashed.
    pub(super) culprit: Option<&'a str>,
    pub(super) suspects: Vec<(wire::Suspect, Modules)>,
    /// The sites of each proven race.
    pub(super) witnessed: Vec<Pair>,
    pub(super) starved: Vec<Pair>,
    /// The tests that have something to race with.
    pub(super) threaded: HashSet<&'a str>,
    pub(super) shares_memory: bool,
    pub(super) delayed: Duration,
}

impl Fate {
    pub(super) fn is_failure(&self) -> bool {
        self.status.is_failure()
    }

    /// Only another process can have caused this, in a test that passes alone.
    pub(super) fn lost_a_port(&self) -> bool {
        ["AddrInUse", "Address already in use"].iter().any(|words| self.output.contains(words))
    }
}

impl<'a> Binary<'a> {
    /// Returns `None` if we were interrupted. Races are recorded as they come, so none is lost.
    pub(super) fn attempt(
        &self,
        job: &Job<'a>,
        attempt: Attempt<'_>,
        permit: &Permit<'_>,
    ) -> Result<Option<Observation<'a>>> {
        let (mut suspects, mut witnessed, mut stacks) = (Vec::new(), Vec::new(), Vec::new());
        let on_event = |event, session: &Session| match event {
            Event::Suspect(suspect, modules) => suspects.push((suspect, modules)),
            Event::Race(raw) => witnessed.extend(self.record(job, &raw, session)),
            Event::AtomicSite(site, modules) => self.note_atomic_site(job, &site, &modules),
            Event::LastStack(stack) => stacks.push(*stack),
        };
        let finished = self.trial(job, attempt).run(on_event, |load| permit.note_load(load))?;
        let is_of_use = |finished: &Finished| {
            !finished.ending.is_interrupted || (attempt.is_first && job.tests.len() > 1)
        };
        let Some(finished) = finished.filter(is_of_use) else {
            return Ok(None);
        };
        if !attempt.is_off {
            self.count(&finished.session);
        }
        // Other stacks are those of children, which the test may have meant to crash.
        let signal = finished.ending.signal.unwrap_or(0) as u32;
        stacks.retain(|stack| stack.last.signal == signal);
        stacks.drain(..if signal == 0 { 0 } else { stacks.len().saturating_sub(1) });
        let crashed = stacks.iter().filter(|_| signal != 0).map(|stack| thread_name(&stack.last.root_name));
        let process = self.fate_of_process(job, &finished, &stacks);
        let header = finished.session.header();
        let aimed = header.targets.iter().zip(&header.progress).take(attempt.targets.len());
        let starved = aimed
            .filter(|(_, progress)| progress.starved.load(Relaxed) != 0 && progress.holds.load(Relaxed) == 0);
        let shares_memory = header.shares_memory.load(Relaxed) != 0;
        let has_threads = header.nested_threads.load(Relaxed) != 0 || header.attached.load(Relaxed) > 1;
        let is_threaded = |test: &&str| {
            is_concurrent(&header.registry, test)
                || (job.tests.len() == 1 && (has_threads || (shares_memory && !self.is_libtest())))
        };
        Ok(Some(Observation {
            tests: fates_of_tests(job, &finished, &process),
            process,
            culprit: Some(self.roll.behind(crashed)).filter(|tests| tests.len() == 1).map(|tests| tests[0]),
            suspects,
            witnessed,
            starved: starved.map(|(target, _)| pair(target.site, target.partner)).collect(),
            threaded: job.tests.iter().copied().filter(is_threaded).collect(),
            shares_memory,
            delayed: Duration::from_micros(header.delayed_us.load(Relaxed)),
        }))
    }

    pub(super) fn trial<'t>(&self, job: &'t Job<'a>, attempt: Attempt<'t>) -> Trial<'t> {
        let hunt = self.hunt;
        let mut settings = settings::of(hunt.config);
        if attempt.is_off {
            settings.flags &= !flag::EARLY_ENABLE;
        }
        let plan = Plan {
            runs_clocks: (hunt.scouts() && !attempt.is_off).into(),
            lists_orderings: (hunt.ledger.is_some() && !attempt.is_off).into(),
            libtest: self.is_libtest().into(),
            is_thorough: hunt.effort.stress.into(),
            together: (job.at_once() > 1).into(),
            ..attempt.plan
        };
        let is_interactive = hunt.is_interactive && attempt.is_first;
        let kept_bytes = if (attempt.is_first && hunt.shows_output) || job.tests.len() > 1 {
            KEPT_BYTES_OF_MANY
        } else {
            KEPT_BYTES
        };
        Trial {
            launch: job.launch,
            tests: self.is_libtest().then_some(Selection {
                names: &job.tests,
                is_all: job.is_all,
                threads: job.threads,
            }),
            settings,
            plan,
            targets: attempt.targets,
            is_enough: None,
            supervision: Supervision {
                kept_bytes: (!is_interactive).then_some(kept_bytes),
                one_processor: attempt.one_processor,
            },
            timeout: if is_interactive {
                hunt.effort.timeout
            } else {
                Some(hunt.effort.timeout(attempt.first_run))
            },
        }
    }

    pub(super) fn relocation<'j>(&'j self, job: &Job<'j>) -> Option<Relocation<'j>> {
        Some(Relocation::new(job.doctest?, &self.hunt.filter.root))
    }

    pub(super) fn note_atomic_site(&self, job: &Job<'a>, site: &wire::AtomicSite, modules: &Modules) {
        let (hunt, callers) = (self.hunt, || lock(&self.namer).atomic_callers(modules, &site.stack));
        if let Some(ledger) = &hunt.ledger {
            let halves = ledger.reach(site, &callers()).unwrap_or_default();
            let tests = if job.tests.len() == 1 {
                job.tests.clone()
            } else {
                self.roll.behind([thread_name(&site.root_name)])
            };
            for (test, (half, bit)) in
                tests.iter().flat_map(|&test| halves.iter().cloned().map(move |half| (test, half)))
            {
                lock(&self.reached)
                    .entry(test.into())
                    .or_default()
                    .entry(half)
                    .or_default()
                    .insert((site.site, bit));
            }
        } else if hunt.config.flag(Key::Strict) && !lock(&hunt.outcome).checked.has_unchecked_orderings {
            let is_users = callers()
                .into_iter()
                .next()
                .and_then(|frame| frame.file)
                .is_some_and(|file| !file.starts_with('/'));
            lock(&hunt.outcome).checked.has_unchecked_orderings |= is_users;
        }
    }

    fn count(&self, session: &Session) {
        let header = session.header();
        let mut coverage = lock(&self.hunt.coverage);
        coverage.had_threads |= header.nested_threads.load(Relaxed) != 0;
        coverage.was_enabled |= header.settings.flags & flag::EARLY_ENABLE != 0
            || header.control.was_switched_on.load(Relaxed) != 0;
        coverage.limitations |= header.limitations.load(Relaxed);
        drop(coverage);
        let checked = &mut lock(&self.hunt.outcome).checked;
        checked.runs += 1;
        checked.watchpoints += session.counter(Counter::SetupWatchpoints);
        checked.dropped += session.counter(Counter::NoCapacity) + session.counter(Counter::ReportRaces);
        let itself = (header.attached.load(Relaxed) == 0).then(|| self.program.id.clone());
        let children = session
            .unchecked_children()
            .into_iter()
            .map(|program| format!("the child process `{}`", program.rsplit('/').next().unwrap_or_default()));
        for name in itself.into_iter().chain(children) {
            if !checked.not_instrumented.contains(&name) {
                checked.not_instrumented.push(name);
            }
        }
    }

    fn fate_of_process(&self, job: &Job<'a>, finished: &Finished, stacks: &[RawStack]) -> Fate {
        const CRASHES: [i32; 6] =
            [libc::SIGILL, libc::SIGTRAP, libc::SIGABRT, libc::SIGBUS, libc::SIGFPE, libc::SIGSEGV];
        let Finished { ending, is_deadlock, .. } = finished;
        let status = match ending.status {
            Status::Passed if job.should_panic => Status::Failed,
            Status::Failed | Status::Crashed if job.should_panic => Status::Passed,
            status => status,
        };
        let mut output = ending.output.clone();
        if *is_deadlock {
            output += "\ndeadlock: every thread waits with no time limit\n";
        }
        for RawStack { last, thread_name, modules } in stacks.iter().filter(|_| status.is_failure()) {
            let mut frames = lock(&self.namer).stack(modules, &last.stack);
            self.relocation(job).inspect(|relocation| relocation.move_frames(&mut frames));
            let verb = if last.signal == 0 { "is" } else { "crashed" };
            _ = writeln!(output, "\ntask {} ({thread_name}) {verb} at:", last.thread);
            frames.iter().for_each(|frame| _ = writeln!(output, " {frame}"));
        }
        let is_crash = ending.signal.is_some_and(|signal| CRASHES.contains(&signal));
        Fate {
            status,
            is_grave: status.is_failure() && (*is_deadlock || is_crash),
            may_be_slow: status == Status::TimedOut && finished.was_busy,
            output,
            elapsed: ending.elapsed,
        }
    }

    fn record(&self, job: &Job<'_>, raw: &RawRace, session: &Session) -> Option<Pair> {
        let wire::Race { watcher, partner, .. } = &raw.race;
        // A test that stages its own race collects the report itself.
        if watcher.capture != 0 || (partner.size != 0 && partner.capture != 0) {
            return None;
        }
        let (hunt, commands) = (self.hunt, session.filter_commands());
        let extended = (!commands.is_empty()).then(|| hunt.filter.with_commands(&commands));
        let mut named = lock(&self.namer).name(raw, extended.as_ref().unwrap_or(&hunt.filter))?;
        self.relocation(job).inspect(|relocation| relocation.apply(&mut named.race));
        (named.race.tests, named.tests_are_guessed) = match job.tests[..] {
            [test] => (vec![test.into()], false),
            _ => self.roll.racing(raw, &mut lock(&self.namer)),
        };
        named.race.reproduce = Some(hunt.rerun.command(self.program, &named.race.tests));
        let is_new = named.race.suppressed_by.is_none()
            && !hunt.snapshot.is_some_and(|snapshot| snapshot.accounts_for(&named.race));
        for test in named.race.tests.iter().filter(|_| is_new && !named.tests_are_guessed) {
            lock(&self.races).entry(test.clone()).or_default().insert(named.race.id.clone());
        }
        if let Some(race) = lock(&hunt.findings).add(named).filter(|_| is_new) {
            (hunt.observer)(Progress::Race(race));
        }
        Some(pair(watcher.site, partner.site))
    }
}

fn fates_of_tests<'a>(job: &Job<'a>, finished: &Finished, process: &Fate) -> HashMap<&'a str, Fate> {
    if let [test] = job.tests[..] {
        let is_ignored = finished.tests.iter().any(|ended| ended.status == Status::Ignored);
        let status = if is_ignored && !process.is_failure() { Status::Ignored } else { process.status };
        return [(test, Fate { status, output: excerpt(&process.output), ..*process })].into();
    }
    let (names, failures) =
        (job.tests.iter().copied().collect::<HashSet<_>>(), libtest::failures(&process.output));
    let fate = |ended: &crate::run::Ended| {
        let printed = || excerpt(failures.get(&*ended.name).copied().unwrap_or(&process.output));
        let output = if ended.status.is_failure() { printed() } else { String::new() };
        Some((
            *names.get(&*ended.name)?,
            Fate {
                status: ended.status,
                is_grave: false,
                may_be_slow: false,
                output,
                elapsed: ended.elapsed,
            },
        ))
    };
    finished.tests.iter().filter_map(fate).collect()
}

/// The start and the end of a long text.
pub(super) fn excerpt(text: &str) -> String {
    let boundary = |from| (from..text.len()).find(|&at| text.is_char_boundary(at)).unwrap_or(text.len());
    if text.len() <= 3 * KEPT_BYTES {
        return text.into();
    }
    let (start, end) = (boundary(KEPT_BYTES), boundary(text.len() - KEPT_BYTES));
    format!("{}\n[{} or more bytes left out]\n{}", &text[..start], end - start, &text[end..])
}
