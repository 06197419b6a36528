//! Runs all programs of an invocation, side by side, and tells of them in order.

use std::path::Path;
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};

use super::attempt::Attempt;
use super::binary::{Binary, arguments_of};
use super::first::FirstRuns;
use super::job::Job;
use super::machine::{lock, processors};
use super::parallel::in_parallel;
use super::roll::Roll;
use super::state::{Hunt, Progress};
use crate::base::interrupt;
use crate::build::{Doctest, Program, ProgramKind};
use crate::model::{Outcome, Status, TestResult};
use crate::run::{Launch, Supervision, Trial, libtest};

/// Has rustdoc compile a package's doctests into a directory.
pub(crate) type DoctestCompiler<'a> = &'a dyn Fn(&Program, &Path) -> Result<Vec<(String, Doctest)>>;

enum News {
    Started { tests: usize },
    Output(String),
    Ended(Vec<TestResult>),
}

impl Hunt<'_> {
    pub(crate) fn run(self, compile: DoctestCompiler<'_>) -> Outcome {
        let is_rustdoc = |&index: &usize| self.programs[index].kind == ProgramKind::Rustdoc;
        let (rustdocs, binaries): (Vec<usize>, Vec<usize>) = (0..self.programs.len()).partition(is_rustdoc);
        let channels = binaries.iter().map(|&index| {
            let (sender, receiver) = mpsc::channel();
            ((index, Mutex::new(Some(sender))), receiver)
        });
        let (senders, receivers): (Vec<_>, Vec<_>) = channels.unzip();
        let is_serial = binaries.iter().any(|&index| Binary::new(&self, index).asked_threads == Some(1));
        // Each has its symbols loaded, so there are fewer of them than of runs.
        let at_once = if is_serial { 1 } else { 2 * processors() };
        std::thread::scope(|scope| {
            scope.spawn(|| {
                _ = in_parallel(&senders, at_once, |(index, sender)| {
                    let sender = lock(sender).take().context("each is taken once")?;
                    self.contain(*index, &|news| _ = sender.send(news), |binary, tell| binary.run(tell));
                    Ok(())
                });
                senders.iter().for_each(|(_, sender)| drop(lock(sender).take()));
            });
            for (&index, receiver) in binaries.iter().zip(receivers) {
                receiver.iter().for_each(|news| self.tell(index, news));
            }
        });
        let is_wanted = |&index: &usize| !arguments_of(&self.programs[index]).wants_help;
        // rustdoc compiles on every processor.
        for index in rustdocs.into_iter().filter(is_wanted).take_while(|_| !interrupt::is_requested()) {
            self.contain(index, &|news| self.tell(index, news), |binary, tell| {
                let directory = tempfile::tempdir_in(self.output)?;
                let doctests = compile(binary.program, directory.path())?;
                binary.run_doctests(&doctests, tell)
            });
        }
        lock(&self.coverage).had_tests |=
            self.programs.iter().any(|program| arguments_of(program).wants_help);
        lock(&self.outcome).interrupted = interrupt::is_requested();
        self.into_outcome()
    }

    /// An error fails one program, as the races found so far must not be lost with it.
    fn contain(
        &self,
        index: usize,
        tell: &dyn Fn(News),
        run: impl FnOnce(Binary<'_>, &dyn Fn(News)) -> Result<()>,
    ) {
        if let Some(error) = run(Binary::new(self, index), tell).err().filter(|_| !interrupt::is_requested())
        {
            let failure = Binary::new(self, index).result("(starting)", Status::Failed);
            lock(&self.outcome).tests.push(TestResult { output: Some(format!("{error:#}")), ..failure });
        }
    }

    fn tell(&self, index: usize, news: News) {
        match news {
            News::Started { tests } => {
                (self.observer)(Progress::Binary { id: &self.programs[index].id, tests })
            }
            News::Output(text) => (self.observer)(Progress::Output(&text)),
            News::Ended(results) => {
                results.iter().for_each(|result| (self.observer)(Progress::Test(result)));
                if let Err(error) = write_logfile(&self.programs[index], &results) {
                    self.warn(format!("{error:#}"));
                }
                lock(&self.outcome).tests.extend(results);
            }
        }
    }

    /// The tests of this shard, of those that one program lists.
    fn select<T>(&self, mut listed: Vec<T>, name: impl Fn(&T) -> &str) -> Vec<T> {
        lock(&self.coverage).had_tests |= !listed.is_empty();
        self.partition.inspect(|shard| shard.select(&mut listed, name));
        listed
    }
}

impl<'a> Binary<'a> {
    fn run(self, tell: &dyn Fn(News)) -> Result<()> {
        let program = self.program;
        let listed = match &program.kind {
            ProgramKind::Whole(name) => vec![name.clone()],
            _ => self.list(tell)?,
        };
        let tests = self.hunt.select(listed.iter().map(String::as_str).collect(), |test| test);
        if !announce(program, &tests, tell) {
            return Ok(());
        }
        let threads = self.asked_threads.unwrap_or_else(processors);
        let whole = Job { is_all: tests.len() == listed.len(), ..Job::of(&program.launch, tests, threads) };
        let binary = Binary { roll: Roll::new(whole.tests.iter().copied()), ..self };
        let mut first = FirstRuns::default();
        binary.run_first(whole.clone(), &mut first)?;
        tell(News::Output(std::mem::take(&mut first.output)));
        let results = binary.pursue(first, Some(whole), |test| Job::single(&program.launch, test))?;
        tell(News::Ended(binary.with_races(results)));
        Ok(())
    }

    fn run_doctests(self, doctests: &[(String, Doctest)], tell: &dyn Fn(News)) -> Result<()> {
        let doctests = self.hunt.select(doctests.iter().collect(), |(name, _)| name);
        if !announce(self.program, &doctests.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>(), tell)
        {
            return Ok(());
        }
        let (mut results, mut jobs) = (Vec::new(), Vec::new());
        for (name, doctest) in doctests {
            match doctest {
                Doctest::Runnable { launch, should_panic, source } => jobs.push(Job {
                    should_panic: *should_panic,
                    doctest: source.as_ref(),
                    ..Job::single(launch, name)
                }),
                Doctest::Settled(status, output) => {
                    results.push(TestResult { output: output.clone(), ..self.result(name, *status) })
                }
            }
        }
        let (all, start) = (Mutex::new(FirstRuns::default()), std::time::Instant::now());
        in_parallel(&jobs, self.asked_threads.unwrap_or_else(processors), |job| {
            let mut first = FirstRuns::default();
            self.run_first(job.clone(), &mut first)?;
            let mut all = lock(&all);
            all.tests.extend(first.tests);
            all.suspects.extend(first.suspects);
            all.output += &first.output;
            Ok(())
        })?;
        let mut first = FirstRuns { elapsed: start.elapsed(), ..std::mem::take(&mut *lock(&all)) };
        tell(News::Output(std::mem::take(&mut first.output)));
        // A macro can make several doctests of one name, which are then pursued as one.
        let by_name: std::collections::HashMap<&str, &Job<'_>> =
            jobs.iter().map(|job| (job.tests[0], job)).collect();
        results.extend(self.pursue(first, None, |test| by_name[test].clone())?);
        results.sort_by(|a, b| a.name.cmp(&b.name));
        tell(News::Ended(self.with_races(results)));
        Ok(())
    }

    fn list(&self, tell: &dyn Fn(News)) -> Result<Vec<String>> {
        let arguments = arguments_of(self.program);
        let launch = Launch { arguments: arguments.to_list(), ..self.program.launch.clone() };
        let job = Job::single(&launch, "");
        let trial = Trial {
            tests: None,
            supervision: Supervision { kept_bytes: Some(256 << 20), one_processor: None },
            timeout: Some(self.hunt.effort.timeout(None).max(Duration::from_secs(60))),
            ..self.trial(&job, Attempt { is_off: true, ..Attempt::default() })
        };
        let Some(ending) = trial.run(|_, _| (), |_| ())?.map(|finished| finished.ending) else {
            return Ok(Vec::new());
        };
        if ending.status.is_failure() {
            let output = Some(format!("cannot list the tests:\n{}", ending.output));
            tell(News::Ended(vec![TestResult { output, ..self.result("(listing)", ending.status) }]));
            return Ok(Vec::new());
        }
        if arguments.wants_help {
            tell(News::Output(ending.output));
            return Ok(Vec::new());
        }
        Ok(libtest::listed(&ending.output).map(str::to_owned).collect())
    }

    fn with_races(&self, mut results: Vec<TestResult>) -> Vec<TestResult> {
        let races = lock(&self.races);
        for result in &mut results {
            result.races.extend(races.get(&result.name).into_iter().flatten().cloned());
        }
        results
    }
}

/// Returns whether there is anything to run.
fn announce(program: &Program, tests: &[&str], tell: &dyn Fn(News)) -> bool {
    let only_lists = arguments_of(program).only_lists;
    if only_lists {
        tell(News::Output(tests.iter().map(|name| format!("{name}: test\n")).collect()));
    } else {
        tell(News::Started { tests: tests.len() });
    }
    !only_lists && !tests.is_empty()
}

/// As libtest does for `--logfile`.
fn write_logfile(program: &Program, results: &[TestResult]) -> Result<()> {
    let Some(path) = arguments_of(program).logfile else { return Ok(()) };
    let line = |result: &TestResult| match result.status {
        Status::Ignored => format!("ignored {}\n", result.name),
        Status::Passed if result.races.is_empty() => format!("ok {}\n", result.name),
        _ => format!("failed {}\n", result.name),
    };
    Ok(fs_err::write(program.launch.directory.join(path), results.iter().map(line).collect::<String>())?)
}
