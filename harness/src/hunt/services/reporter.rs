//! Turns what the runs of one binary have logged into results for the user.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use kcsan_presets::Key;
use kcsan_runtime::wire::{self, Counter, flag};

use super::hunt::Hunt;
use crate::base::digest;
use crate::build::Program;
use crate::evidence::build_id::build_id;
use crate::evidence::doctest::Relocation;
use crate::evidence::naming::{Named, Namer, thread_name};
use crate::evidence::orderings::Half;
use crate::hunt::data::{Exit, Job, Progress, TOGETHER, TestIndex};
use crate::model::schedule::Origin;
use crate::model::{Disturbance, Frame, Race, Status, Suspect, TestResult};
use crate::run::events::{Modules, RawRace};
use crate::run::{Session, lock};

/// The sites at which a test has run each ordering, each with the bit that weakens it there.
type Reached = BTreeMap<Half, BTreeSet<(u32, u32)>>;

pub(crate) struct Reporter<'a> {
    hunt: &'a Hunt<'a>,
    program: &'a Program,
    pub(crate) tests: TestIndex<'a>,
    pub(crate) namer: Mutex<Namer>,
    /// The ids of each test's new races.
    races: Mutex<HashMap<String, BTreeSet<String>>>,
    pub(crate) reached: Mutex<HashMap<String, Reached>>,
    build_ids: Mutex<HashMap<PathBuf, u32>>,
}

impl<'a> Reporter<'a> {
    pub(super) fn new(hunt: &'a Hunt<'a>, program: &'a Program) -> Self {
        let namer = Mutex::new(Namer::new(hunt.filter.root.clone(), hunt.config));
        let tests = TestIndex::new([]);
        Self {
            hunt,
            program,
            tests,
            namer,
            races: Mutex::default(),
            reached: Mutex::default(),
            build_ids: Mutex::default(),
        }
    }

    pub(crate) fn result(&self, name: &str, status: Status) -> TestResult {
        TestResult { name: name.into(), binary: self.program.id.clone(), status, ..TestResult::default() }
    }

    pub(crate) fn rerun_command(&self, tests: &[String]) -> String {
        self.hunt.rerun.command(self.program, tests)
    }

    pub(crate) fn replay_command(&self, test: &str, schedule: &str) -> String {
        self.hunt.rerun.replay(self.program, test, schedule)
    }

    pub(crate) fn test_id(&self, test: &str) -> u16 {
        digest::number((&self.program.id, test)) as u16
    }

    /// What a schedule of the job's one test holds for.
    pub(crate) fn origin(&self, job: &Job<'_>) -> Origin {
        let (hunt, executable) = (self.hunt, &job.launch.executable);
        let compute = || build_id(executable, &hunt.filter.root, hunt.output);
        let build = *lock(&self.build_ids).entry(executable.clone()).or_insert_with(compute);
        Origin { build, test: self.test_id(job.tests[0]), has_stale_reads: hunt.config.flag(Key::WeakMemory) }
    }

    pub(crate) fn name_whole_stack(
        &self,
        job: &Job<'_>,
        modules: &Modules,
        stack: &wire::Stack,
    ) -> Vec<Frame> {
        let mut frames = lock(&self.namer).whole_stack(modules, stack);
        self.relocation(job).inspect(|relocation| relocation.move_frames(&mut frames));
        frames
    }

    fn relocation<'j>(&'j self, job: &Job<'j>) -> Option<Relocation<'j>> {
        Some(Relocation::new(job.doctest?, &self.hunt.filter.root))
    }

    pub(crate) fn name_stack(&self, job: &Job<'_>, modules: &Modules, stack: &wire::Stack) -> Vec<Frame> {
        let mut frames = lock(&self.namer).stack(modules, stack);
        self.relocation(job).inspect(|relocation| relocation.move_frames(&mut frames));
        frames
    }

    /// Names and filters a race. `commands` are the filter commands that `ctl` gave its process.
    /// Returns `None` if it may be no race, or if a test staged it and collects the report itself.
    pub(crate) fn name_race(&self, job: &Job<'_>, raw: &RawRace, commands: &[String]) -> Option<Named> {
        let wire::Race { watcher, partner, .. } = &raw.race;
        if watcher.capture != 0 || (partner.size != 0 && partner.capture != 0) {
            return None;
        }
        let extended = (!commands.is_empty()).then(|| self.hunt.filter.with_commands(commands));
        let mut named = lock(&self.namer).name(raw, extended.as_ref().unwrap_or(&self.hunt.filter))?;
        self.relocation(job).inspect(|relocation| relocation.apply(&mut named.race));
        Some(named)
    }

    /// Adds a race to the outcome, and prints it if it is new. Returns `None` as [`Self::name_race`]
    /// does, and otherwise whether it fails the invocation, which a filter or the snapshot can prevent.
    pub(crate) fn record_race(&self, job: &Job<'_>, raw: &RawRace, commands: &[String]) -> Option<bool> {
        self.record_race_in(job, raw, commands, None)
    }

    /// What [`Self::record_race`] would return.
    pub(crate) fn would_count(&self, job: &Job<'_>, raw: &RawRace, commands: &[String]) -> Option<bool> {
        let mut race = self.name_race(job, raw, commands)?.race;
        race.tests = job.tests.iter().map(|&test| test.into()).collect();
        Some(self.counts(&race))
    }

    fn counts(&self, race: &Race) -> bool {
        race.suppressed_by.is_none()
            && !self.hunt.snapshot.is_some_and(|snapshot| snapshot.accounts_for(race))
    }

    /// As [`Self::record_race`], for a race that may come with the `schedule` that replays it.
    pub(crate) fn record_race_in(
        &self,
        job: &Job<'_>,
        raw: &RawRace,
        commands: &[String],
        schedule: Option<&str>,
    ) -> Option<bool> {
        let (hunt, mut named) = (self.hunt, self.name_race(job, raw, commands)?);
        (named.race.tests, named.tests_are_guessed) = match job.tests[..] {
            [test] => (vec![test.into()], false),
            _ => self.tests.racing(raw, &mut lock(&self.namer)),
        };
        named.race.reproduce = Some(match schedule {
            Some(schedule) => self.replay_command(job.tests[0], schedule),
            None => self.rerun_command(&named.race.tests),
        });
        let counts = self.counts(&named.race);
        for test in named.race.tests.iter().filter(|_| counts && !named.tests_are_guessed) {
            lock(&self.races).entry(test.clone()).or_default().insert(named.race.id.clone());
        }
        if let Some(race) = lock(&hunt.findings).add(named).filter(|_| counts) {
            (hunt.observer)(Progress::Race(race));
        }
        Some(counts)
    }

    pub(crate) fn racing_tests(&self) -> usize {
        lock(&self.races).len()
    }

    pub(crate) fn has_raced(&self, test: &str) -> bool {
        lock(&self.races).contains_key(test)
    }

    pub(crate) fn add_races(&self, result: &mut TestResult) {
        result.races.extend(lock(&self.races).get(&result.name).into_iter().flatten().cloned());
    }

    /// Lists the suspects of a test that no run has proved. Each is given by its two addresses.
    pub(crate) fn record_suspects(&self, job: &Job<'_>, test: &str, places: Vec<(Modules, [u64; 2])>) {
        let name = |(modules, addresses): &(Modules, [u64; 2])| {
            let frames = addresses.iter().filter_map(|&pc| lock(&self.namer).place(modules, pc));
            let mut frames: Vec<Frame> = frames.collect();
            self.relocation(job).inspect(|relocation| relocation.move_frames(&mut frames));
            Suspect { test: test.into(), frames }
        };
        let mut suspects: Vec<Suspect> = places.iter().map(name).collect();
        suspects.sort_by_cached_key(|suspect| Vec::from_iter(suspect.frames.iter().map(Frame::to_string)));
        suspects.dedup();
        lock(&self.hunt.outcome).suspects.extend(suspects);
    }

    /// An assertion may be about time, so it is a warning. A crash or a deadlock fails, since any scheduler may
    /// delay a thread.
    fn fails_when_disturbed(&self, is_fatal: bool) -> bool {
        is_fatal || self.hunt.config.flag(Key::FailUnderDelays)
    }

    /// Records that a test which passes undisturbed has failed under the detector.
    pub(crate) fn record_disturbance(&self, result: &mut TestResult, exit: Exit) {
        let (Exit { status, is_fatal, output, .. }, seed) = (exit, self.hunt.seed);
        if self.fails_when_disturbed(is_fatal) {
            let command =
                self.rerun_command((result.name != TOGETHER).then(|| result.name.clone()).as_slice());
            let advice = format!(
                "It passes undisturbed, and this came under the detector's delays (--seed {seed}).\nrepeat it: {command}"
            );
            (result.status, result.output) = (status, Some(format!("{}\n\n{advice}\n", output.trim_end())));
            result.under_delays = Some(Disturbance { status, seed, output });
        } else {
            result.status = Status::Passed;
            result.under_delays.get_or_insert(Disturbance { status, seed, output });
        }
    }

    /// The same for a failure in a chosen schedule, whose output says how to replay it.
    pub(crate) fn record_scheduled_failure(&self, result: &mut TestResult, exit: Exit) {
        let Exit { status, is_fatal, output, .. } = exit;
        if self.fails_when_disturbed(is_fatal) {
            let output = format!("It passes undisturbed, and this came in a chosen schedule.\n{output}");
            (result.status, result.output) = (status, Some(output));
        }
        result.under_delays = Some(Disturbance { status, seed: self.hunt.seed, output });
    }

    pub(crate) fn record_atomic_site(&self, job: &Job<'a>, site: &wire::AtomicSite, modules: &Modules) {
        let (hunt, callers) = (self.hunt, || lock(&self.namer).atomic_callers(modules, &site.stack));
        if let Some(orderings) = &hunt.orderings {
            let halves = orderings.reach(site, &callers()).unwrap_or_default();
            let tests = match job.tests[..] {
                [test] => vec![test],
                _ => self.tests.behind([thread_name(&site.root_name)]),
            };
            let mut reached = lock(&self.reached);
            for (half, bit) in halves {
                if tests.is_empty() {
                    orderings.note_run(&half);
                }
                for &test in &tests {
                    let sites = reached.entry(test.into()).or_default().entry(half.clone()).or_default();
                    sites.insert((site.site, bit));
                }
            }
        } else if hunt.config.flag(Key::Strict) && !lock(&hunt.outcome).checked.has_unchecked_orderings {
            let file = callers().into_iter().next().and_then(|frame| frame.file);
            lock(&hunt.outcome).checked.has_unchecked_orderings |=
                file.is_some_and(|file| !file.starts_with('/'));
        }
    }

    /// Keeps the first few for the note that recommends `weak-memory`.
    pub(crate) fn record_relaxed_conflict(
        &self,
        job: &Job<'_>,
        conflict: &wire::RelaxedConflict,
        modules: &Modules,
    ) {
        const MOST_KEPT: usize = 3;
        if lock(&self.hunt.outcome).checked.relaxed_conflicts.len() >= MOST_KEPT {
            return;
        }
        let place = |stack| self.name_stack(job, modules, &stack).into_iter().find(|frame| !frame.is_std());
        let [Some(first), Some(second)] = conflict.0.map(place) else { return };
        let is_in_workspace = |frame: &Frame| frame.file.as_ref().is_some_and(|file| !file.starts_with('/'));
        let (places, kept) = ([first, second], &mut lock(&self.hunt.outcome).checked.relaxed_conflicts);
        let lines = |places: &[Frame; 2]| places.each_ref().map(Frame::position);
        if places.iter().any(is_in_workspace) && !kept.iter().any(|known| lines(known) == lines(&places)) {
            kept.push(places);
        }
    }

    /// Adds a finished run to the figures of what was checked.
    pub(crate) fn count_run(&self, session: &Session) {
        self.count_session(session);
        self.count_schedules(1);
    }

    pub(crate) fn count_schedules(&self, schedules: u32) {
        lock(&self.hunt.outcome).checked.runs += u64::from(schedules);
    }

    /// Adds what all the runs of a session have counted.
    pub(crate) fn count_session(&self, session: &Session) {
        let header = session.header();
        let mut coverage = lock(&self.hunt.coverage);
        coverage.had_threads |= header.nested_threads.load(Relaxed) != 0;
        coverage.was_enabled |= header.settings.flags & flag::EARLY_ENABLE != 0
            || header.control.was_switched_on.load(Relaxed) != 0;
        coverage.limitations |= header.limitations.load(Relaxed);
        drop(coverage);
        let checked = &mut lock(&self.hunt.outcome).checked;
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
}
