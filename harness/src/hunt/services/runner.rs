//! Runs a job of one binary once, records its races, and returns what else happened.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcsan_runtime::wire::{Plan, Target, flag};

use super::hunt::Hunt;
use super::reporter::Reporter;
use crate::build::{Program, ProgramKind};
use crate::evidence::naming::thread_name;
use crate::hunt::data::{Exit, Job, KEPT_BYTES, RawSuspect, SitePair, excerpt, is_concurrent, site_pair};
use crate::model::{Status, settings};
use crate::run::events::{Event, RawStack};
use crate::run::libtest::{self, Selection};
use crate::run::{Ended, Extension, Finished, Need, Permit, Session, Supervision, Trial};

const KEPT_BYTES_OF_MANY: usize = 4 << 20;

/// By default, the detector is on and adds no delay but its sampling.
#[derive(Clone, Copy, Default)]
pub(crate) struct RunOptions<'a> {
    pub(crate) is_off: bool,
    /// The caller sets the seed and the delays, and the runner fills in the rest.
    pub(crate) plan: Plan,
    pub(crate) targets: &'a [Target],
    pub(crate) one_processor: Option<usize>,
    /// How long the job's first run took, if this is a further one.
    pub(crate) first_run: Option<Duration>,
    /// The user may see the output of a first run, and the tests that end in it count even after Ctrl-C.
    pub(crate) is_first: bool,
    /// libtest gets `--nocapture`, even if the user has not asked for it.
    pub(crate) is_uncaptured: bool,
    pub(crate) extension: Option<Extension<'a>>,
    /// The run is worth no more time than this.
    pub(crate) cut_off: Option<Duration>,
}

impl RunOptions<'_> {
    pub(crate) fn control() -> Self {
        Self { is_off: true, ..Self::default() }
    }
}

#[derive(Default)]
pub(crate) struct RunResult<'a> {
    pub(crate) process: Exit,
    /// We have ended it at its cut-off, so how it ended says nothing of its tests.
    pub(crate) is_cut_off: bool,
    /// The tests that ended. A test that ran alone ends as its process does.
    pub(crate) tests: HashMap<&'a str, Exit>,
    /// The test whose thread crashed.
    pub(crate) crashed: Option<&'a str>,
    pub(crate) suspects: Vec<RawSuspect>,
    pub(crate) races: Vec<SitePair>,
    /// The targets that got no watchpoint, because the run had used up its time for holds.
    pub(crate) starved: Vec<SitePair>,
    /// The tests that have something to race with.
    pub(crate) threaded: HashSet<&'a str>,
    pub(crate) delayed: Duration,
}

impl RunResult<'_> {
    /// How the process has failed, unless we have ended it.
    pub(crate) fn failure(&self) -> Option<&Exit> {
        Some(&self.process).filter(|exit| exit.is_failure() && !self.is_cut_off)
    }
}

pub(crate) struct Runner<'a> {
    pub(crate) hunt: &'a Hunt<'a>,
    /// The binary's place among the hunt's programs.
    index: usize,
    pub(crate) program: &'a Program,
    /// What the user has said to libtest.
    pub(crate) arguments: libtest::Arguments,
    pub(crate) report: Reporter<'a>,
}

impl<'a> Runner<'a> {
    pub(crate) fn new(hunt: &'a Hunt<'a>, index: usize) -> Self {
        let program = &hunt.programs[index];
        let mut arguments = match program.kind {
            ProgramKind::Libtest => libtest::Arguments::parse(&program.launch.arguments),
            ProgramKind::Rustdoc => libtest::Arguments::split_from_rustdoc(&program.launch.arguments).1,
            ProgramKind::Whole(_) => libtest::Arguments::default(),
        };
        let variable = program.launch.variables.get(OsStr::new("RUST_TEST_THREADS"));
        let from_variable = || variable?.to_str()?.parse().ok().filter(|&threads| threads > 0);
        arguments.threads = arguments.threads.or_else(from_variable);
        Self { hunt, index, program, arguments, report: Reporter::new(hunt, program) }
    }

    pub(crate) fn is_libtest(&self) -> bool {
        self.program.kind == ProgramKind::Libtest
    }

    /// Waits for a share of the processors. A user who asks for one test at a time gets one process at a time.
    pub(crate) fn admit(&self, need: Need) -> Permit<'a> {
        let need = if self.arguments.threads == Some(1) { Need::Exclusive } else { need };
        self.hunt.processors.admit(self.index, need)
    }

    /// Returns a function that says how long the binary has had the processors since this call.
    pub(crate) fn stopwatch(&self) -> impl Fn() -> Duration + Sync {
        let time_used = || self.hunt.processors.time_used(self.index);
        let start = time_used();
        move || time_used() - start
    }

    /// Returns `None` if we were interrupted. Races are recorded as they come, so none is lost then.
    pub(crate) fn run(
        &self,
        job: &Job<'a>,
        options: RunOptions<'_>,
        permit: &Permit<'_>,
    ) -> Result<Option<RunResult<'a>>> {
        let (mut suspects, mut races, mut stacks) = (Vec::new(), Vec::new(), Vec::new());
        let on_event = |event, session: &Session| match event {
            Event::Suspect(suspect, modules) => suspects.push((suspect, modules)),
            Event::Race(raw) => {
                let recorded = self.report.record_race(job, &raw, &session.filter_commands());
                races.extend(recorded.map(|_| site_pair(raw.race.watcher.site, raw.race.partner.site)));
            }
            Event::AtomicSite(site, modules) => self.report.record_atomic_site(job, &site, &modules),
            Event::RelaxedConflict(conflict, modules) => {
                self.report.record_relaxed_conflict(job, &conflict, &modules);
            }
            Event::LastStack(stack) => stacks.push(*stack),
            Event::SchedulingSite(..) | Event::Step(..) => {}
        };
        let (start, is_cut_off) = (Instant::now(), Cell::new(false));
        let is_enough = || {
            is_cut_off.set(options.cut_off.is_some_and(|limit| start.elapsed() > limit));
            is_cut_off.get()
        };
        let trial = Trial { is_enough: Some(&is_enough), ..self.trial(job, options) };
        let finished = trial.run(on_event, |load| permit.note_load(load))?;
        let is_of_use = |finished: &Finished| {
            !finished.ending.is_interrupted || (options.is_first && job.tests.len() > 1)
        };
        let Some(finished) = finished.filter(is_of_use) else { return Ok(None) };
        if !options.is_off {
            self.report.count_run(&finished.session);
        }
        // Any other stack belongs to a child process, which the test may have meant to crash.
        let signal = finished.ending.signal.unwrap_or(0) as u32;
        stacks.retain(|stack| stack.last.signal == signal);
        stacks.drain(..if signal == 0 { 0 } else { stacks.len().saturating_sub(1) });
        let crashed = stacks.iter().filter(|_| signal != 0).map(|stack| thread_name(&stack.last.root_name));
        let process = self.exit_of_process(job, &finished, &stacks);
        let header = finished.session.header();
        let aimed = header.targets.iter().zip(&header.progress).take(options.targets.len());
        let starved = aimed
            .filter(|(_, progress)| progress.starved.load(Relaxed) != 0 && progress.holds.load(Relaxed) == 0);
        let has_threads = header.nested_threads.load(Relaxed) != 0
            || header.attached.load(Relaxed) > 1
            || (header.shares_memory.load(Relaxed) != 0 && !self.is_libtest());
        let is_threaded =
            |test: &&str| is_concurrent(&header.registry, test) || (job.tests.len() == 1 && has_threads);
        Ok(Some(RunResult {
            tests: exits_of_tests(job, &finished.tests, &process),
            process,
            is_cut_off: is_cut_off.get(),
            crashed: Some(self.report.tests.behind(crashed)).filter(|all| all.len() == 1).map(|all| all[0]),
            suspects,
            races,
            starved: starved.map(|(target, _)| site_pair(target.site, target.partner)).collect(),
            threaded: job.tests.iter().copied().filter(is_threaded).collect(),
            delayed: Duration::from_micros(header.delayed_us.load(Relaxed)),
        }))
    }

    /// Describes the process of a job, for a caller that handles the events itself.
    pub(crate) fn trial<'t>(&self, job: &'t Job<'a>, options: RunOptions<'t>) -> Trial<'t> {
        let hunt = self.hunt;
        let mut settings = settings::of(hunt.config);
        if options.is_off {
            settings.flags &= !flag::EARLY_ENABLE;
        }
        let plan = Plan {
            keeps_stacks: options.is_off.into(),
            runs_clocks: (hunt.runs_clocks() && !options.is_off).into(),
            lists_orderings: (hunt.orderings.is_some() && !options.is_off).into(),
            libtest: self.is_libtest().into(),
            is_thorough: hunt.effort.stress.into(),
            together: (job.at_once() > 1).into(),
            ..options.plan
        };
        let is_interactive = hunt.is_interactive && options.is_first;
        let keeps_much = (options.is_first && hunt.shows_output) || job.tests.len() > 1;
        let kept_bytes =
            (!is_interactive).then_some(if keeps_much { KEPT_BYTES_OF_MANY } else { KEPT_BYTES });
        let tests = Selection {
            names: &job.tests,
            is_all: job.is_all,
            threads: job.threads,
            is_uncaptured: options.is_uncaptured,
        };
        Trial {
            launch: job.launch,
            tests: self.is_libtest().then_some(tests),
            settings,
            plan,
            targets: options.targets,
            is_enough: None,
            extension: options.extension,
            supervision: Supervision { kept_bytes, one_processor: options.one_processor },
            timeout: if is_interactive {
                hunt.effort.timeout
            } else {
                Some(hunt.effort.timeout(options.first_run))
            },
        }
    }

    fn exit_of_process(&self, job: &Job<'a>, finished: &Finished, stacks: &[RawStack]) -> Exit {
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
        } else if status == Status::TimedOut && finished.was_busy {
            output += "\nIt was still busy. If it is only slow, raise --timeout.\n";
        }
        for RawStack { last, thread_name, modules } in stacks.iter().filter(|_| status.is_failure()) {
            let verb = if last.signal == 0 { "is" } else { "crashed" };
            _ = writeln!(output, "\ntask {} ({thread_name}) {verb} at:", last.thread);
            let frames = self.report.name_stack(job, modules, &last.stack);
            frames.iter().for_each(|frame| _ = writeln!(output, " {frame}"));
        }
        let is_crash = ending.signal.is_some_and(|signal| CRASHES.contains(&signal));
        Exit {
            status,
            is_fatal: status.is_failure() && (*is_deadlock || is_crash),
            output,
            elapsed: ending.elapsed,
        }
    }
}

fn exits_of_tests<'a>(job: &Job<'a>, ended: &[Ended], process: &Exit) -> HashMap<&'a str, Exit> {
    if let [test] = job.tests[..] {
        let is_ignored = ended.iter().any(|ended| ended.status == Status::Ignored);
        let status = if is_ignored && !process.is_failure() { Status::Ignored } else { process.status };
        return [(test, Exit { status, output: excerpt(&process.output), ..*process })].into();
    }
    let names: HashSet<&str> = job.tests.iter().copied().collect();
    let failures = libtest::failures(&process.output);
    let exit = |&Ended { ref name, status, elapsed }| {
        let printed = || excerpt(failures.get(&**name).copied().unwrap_or(&process.output));
        let output = if status.is_failure() { printed() } else { String::new() };
        Some((*names.get(&**name)?, Exit { status, output, elapsed, ..Exit::default() }))
    };
    ended.iter().filter_map(exit).collect()
}
