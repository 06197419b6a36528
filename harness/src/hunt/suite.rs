//! Runs all tests of one program: each alone, then together as `cargo test` does.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::attempt::Attempt;
use super::effort::Spent;
use super::memory::Memory;
use super::pursuit::KEPT_OUTPUT_BYTES;
use super::{Hunt, Job, Progress, lock};
use crate::base::interrupt;
use crate::build::{Doctest, Program};
use crate::model::{Disturbance, Status, TestResult};
use crate::run::{Supervision, libtest};

/// In a binary with more tests than this, starting a process for each would cost the most.
const MANY_TESTS: usize = 256;
const BATCHES: usize = 64;
/// Their names must fit on a command line.
const MOST_TOGETHER: usize = 4096;
const TOGETHER: &str = "(tests together)";

impl Hunt<'_> {
    pub(crate) fn run_whole(&self, program: &Program, name: &str) -> Result<()> {
        if !self.holds(name) {
            return Ok(());
        }
        (self.observer)(Progress::Binary { id: &program.id, tests: 1 });
        let memory = self.memory(program);
        self.run_alone(&Job::new(program, vec![name]), &memory)?;
        lock(&memory).save();
        Ok(())
    }

    pub(crate) fn run_doctests(&self, program: &Program, mut doctests: Vec<(String, Doctest)>) -> Result<()> {
        doctests.retain(|(name, _)| self.holds(name));
        let (_, arguments) = libtest::Arguments::split_from_rustdoc(&program.launch.arguments);
        if arguments.only_lists {
            doctests.iter().for_each(|(name, _)| self.show_listed(name));
            return Ok(());
        }
        (self.observer)(Progress::Binary { id: &program.id, tests: doctests.len() });
        let memory = self.memory(program);
        in_parallel(&doctests, self.workers(asked_threads(program, &arguments)), |(name, doctest)| {
            match doctest {
                Doctest::Runnable { launch, should_panic } => self.run_alone(
                    &Job { launch, should_panic: *should_panic, ..Job::new(program, vec![name]) },
                    &memory,
                ),
                Doctest::Settled(status, output) => {
                    self.finish(TestResult { output: output.clone(), ..unrun(program, name, *status) });
                    Ok(())
                }
            }
        })?;
        lock(&memory).save();
        Ok(())
    }

    pub(crate) fn run_libtest(&self, program: &Program) -> Result<()> {
        let arguments = libtest::Arguments::parse(&program.launch.arguments);
        let mut listed = self.list(program, &arguments, arguments.only_ignored)?;
        listed.retain(|name| self.holds(name));
        if arguments.only_lists {
            listed.iter().for_each(|name| self.show_listed(name));
            return Ok(());
        }
        let skips = !arguments.runs_ignored && !listed.is_empty();
        let ignored: HashSet<String> =
            if skips { self.list(program, &arguments, true)? } else { Vec::new() }.into_iter().collect();
        (self.observer)(Progress::Binary { id: &program.id, tests: listed.len() });
        let (ignored, tests): (Vec<&str>, Vec<&str>) =
            listed.iter().map(String::as_str).partition(|&name| ignored.contains(name));
        ignored.iter().for_each(|name| self.finish(unrun(program, name, Status::Ignored)));

        let threads = asked_threads(program, &arguments);
        let (workers, memory) = (self.workers(threads), self.memory(program));
        let first_result = lock(&self.outcome).tests.len();
        let mut alone = self.triage(program, &tests, workers)?;
        alone.shuffle(&mut StdRng::seed_from_u64(self.seed));
        in_parallel(&alone, workers, |name| self.run_alone(&Job::new(program, vec![name]), &memory))?;

        let is_sound = |test: &&TestResult| {
            test.status == Status::Passed
                && test.under_delays.as_ref().is_none_or(|trouble| trouble.status != Status::TimedOut)
        };
        let sound: HashSet<String> = lock(&self.outcome).tests[first_result..]
            .iter()
            .filter(is_sound)
            .map(|test| test.name.clone())
            .collect();
        let tests: Vec<&str> = tests.into_iter().filter(|&name| sound.contains(name)).collect();
        for group in tests.chunks(MOST_TOGETHER).filter(|group| group.len() > 1 && threads != Some(1)) {
            let job = Job { threads: threads.unwrap_or(workers.max(2)), ..Job::new(program, group.to_vec()) };
            self.run_together(&job, &memory)?;
        }
        lock(&memory).save();
        Ok(())
    }

    fn show_listed(&self, name: &str) {
        (self.observer)(Progress::Output(&format!("{name}: test\n")));
    }

    fn holds(&self, test: &str) -> bool {
        self.partition.is_none_or(|partition| partition.holds(test))
    }

    fn memory(&self, program: &Program) -> Mutex<Memory> {
        Mutex::new(Memory::load(
            self.output,
            &program.launch.executable,
            (&program.id, self.preset),
            self.fresh,
        ))
    }

    /// Stalls that spin need a second processor for their partner.
    fn workers(&self, asked: Option<usize>) -> usize {
        let processors = processors();
        asked
            .unwrap_or(if self.settings.stall_budget_percent == 0 { processors / 2 } else { processors })
            .max(1)
    }

    fn list(
        &self,
        program: &Program,
        arguments: &libtest::Arguments,
        only_ignored: bool,
    ) -> Result<Vec<String>> {
        let mut launch = program.launch.clone();
        launch.arguments = arguments.to_list(only_ignored);
        let timeout = Some(self.effort.timeout(&Spent::default()).max(Duration::from_secs(60)));
        let supervision = Supervision { timeout, kept_bytes: Some(256 << 20), one_processor: None };
        match self.attempt(
            &Job::new(program, Vec::new()),
            &launch,
            Attempt { plan: None, targets: &[], supervision },
        )? {
            Some(seen) if seen.ending.status.is_failure() => {
                let output = Some(format!("cannot list the tests:\n{}", seen.ending.output));
                self.finish(TestResult { output, ..unrun(program, "(listing)", seen.ending.status) });
                Ok(Vec::new())
            }
            seen => Ok(seen.map_or(Vec::new(), |seen| {
                libtest::listed(&seen.ending.output).map(str::to_owned).collect()
            })),
        }
    }

    /// Settles in batches the tests that start no thread, and returns the rest.
    fn triage<'t>(&self, program: &'t Program, tests: &[&'t str], workers: usize) -> Result<Vec<&'t str>> {
        if tests.len() <= MANY_TESTS || self.effort.is_fixed() || self.shows_output {
            return Ok(tests.to_vec());
        }
        let left = Mutex::new(Vec::new());
        let batches: Vec<&[&str]> = tests.chunks((tests.len() / BATCHES).clamp(8, MOST_TOGETHER)).collect();
        in_parallel(&batches, workers, |batch| {
            let job = Job::new(program, batch.to_vec());
            let timeout = Some(self.effort.timeout(&Spent::default()).min(Duration::from_secs(2)));
            let supervision =
                Supervision { timeout, kept_bytes: Some(KEPT_OUTPUT_BYTES), one_processor: None };
            let attempt = Attempt { plan: Some(self.plan(&job, self.seed)), targets: &[], supervision };
            let Some(seen) = self.attempt(&job, &job.launch_for(&[]), attempt)? else { return Ok(()) };
            // A test that calls `exit(0)` cuts the others short.
            let all_passed = seen.ending.status == Status::Passed
                && seen.ending.output.contains(&format!("ok. {} passed", batch.len()));
            if all_passed && !seen.has_threads && !seen.shares_memory {
                let seconds = seen.ending.elapsed.as_secs_f64() / batch.len() as f64;
                batch.iter().for_each(|name| {
                    self.finish(TestResult { runs: 1, seconds, ..unrun(program, name, Status::Passed) })
                });
            } else {
                lock(&left).extend_from_slice(batch);
            }
            Ok(())
        })?;
        Ok(std::mem::take(&mut lock(&left)))
    }

    fn run_remembering(
        &self,
        job: &Job<'_>,
        name: &str,
        memory: &Mutex<Memory>,
    ) -> Result<Option<TestResult>> {
        let remembered = lock(memory).take(name);
        let Some((result, leads)) = self.pursue(job, name, remembered)? else { return Ok(None) };
        lock(memory).keep(name, leads);
        Ok(Some(result))
    }

    fn run_alone(&self, job: &Job<'_>, memory: &Mutex<Memory>) -> Result<()> {
        self.run_remembering(job, job.tests[0], memory)
            .map(|result| result.into_iter().for_each(|result| self.finish(result)))
    }

    /// Each test has passed alone, so a failure counts only if `cargo test` would fail too.
    fn run_together(&self, job: &Job<'_>, memory: &Mutex<Memory>) -> Result<()> {
        if interrupt::is_requested() {
            return Ok(());
        }
        let Some(result) = self.run_remembering(job, TOGETHER, memory)? else { return Ok(()) };
        // The time limit is meant for one test, and on one processor cargo would run one at a time.
        let fails_under_cargo = matches!(result.status, Status::Failed | Status::Crashed) && processors() > 1;
        if fails_under_cargo {
            self.finish(result);
            return Ok(());
        }
        let failure =
            result.output.map(|output| Disturbance { status: result.status, seed: self.seed, output });
        if let Some(trouble) = failure.or(result.under_delays) {
            (self.observer)(Progress::TroubleTogether { id: &job.program.id, trouble: &trouble });
        }
        Ok(())
    }

    fn finish(&self, result: TestResult) {
        (self.observer)(Progress::Test(&result));
        lock(&self.outcome).tests.push(result);
    }
}

fn processors() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn asked_threads(program: &Program, arguments: &libtest::Arguments) -> Option<usize> {
    let from_environment = program.launch.variables.get(std::ffi::OsStr::new("RUST_TEST_THREADS"));
    arguments.threads.or_else(|| from_environment?.to_str()?.parse().ok())
}

fn unrun(program: &Program, name: &str, status: Status) -> TestResult {
    TestResult { name: name.into(), binary: program.id.clone(), status, ..TestResult::default() }
}

fn in_parallel<T: Sync>(items: &[T], workers: usize, work: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
    let next = AtomicUsize::new(0);
    let worker = || {
        let mut taken = std::iter::from_fn(|| items.get(next.fetch_add(1, Relaxed)))
            .take_while(|_| !interrupt::is_requested());
        taken.try_for_each(&work).inspect_err(|_| next.store(items.len(), Relaxed))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..workers.min(items.len())).map(|_| scope.spawn(worker)).collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap_or_else(|_| bail!("a worker panicked")))
    })
}
