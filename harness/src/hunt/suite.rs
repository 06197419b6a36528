//! Runs all programs of an invocation side by side, and reports on them in order.

use std::path::Path;
use std::sync::{Mutex, mpsc};

use anyhow::{Context, Result, bail, ensure};

use super::data::Progress;
use super::pipeline::{self, Message};
use super::services::{Hunt, Runner};
use crate::base::interrupt;
use crate::build::{Doctest, Program, ProgramKind};
use crate::model::{Outcome, Status, TestResult};
use crate::run::{cores, in_parallel, lock};

/// Has rustdoc compile a package's doctests into a directory.
pub(crate) type DoctestCompiler<'a> = &'a dyn Fn(&Program, &Path) -> Result<Vec<(String, Doctest)>>;

pub(crate) fn run(hunt: Hunt<'_>, compile: DoctestCompiler<'_>) -> Result<Outcome> {
    let is_rustdoc = |&index: &usize| hunt.programs[index].kind == ProgramKind::Rustdoc;
    let (rustdocs, binaries): (Vec<usize>, Vec<usize>) = (0..hunt.programs.len()).partition(is_rustdoc);
    let arguments = |index| Runner::new(&hunt, index).arguments;
    let channels = binaries.iter().map(|&index| {
        let (sender, receiver) = mpsc::channel();
        ((index, Mutex::new(Some(sender))), receiver)
    });
    let (senders, receivers): (Vec<_>, Vec<_>) = channels.unzip();
    let is_serial = binaries.iter().any(|&index| arguments(index).threads == Some(1));
    // Each binary under way has its symbols in memory, so we allow fewer of them than runs.
    let at_once = if is_serial { 1 } else { 2 * cores() };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            _ = in_parallel(&senders, at_once, |(index, sender)| {
                let sender = lock(sender).take().context("each is taken once")?;
                let ran =
                    pipeline::run_binary(Runner::new(&hunt, *index), &|message| _ = sender.send(message));
                record_error(&hunt, *index, ran);
                Ok(())
            });
            senders.iter().for_each(|(_, sender)| drop(lock(sender).take()));
        });
        for (&index, receiver) in binaries.iter().zip(receivers) {
            receiver.iter().for_each(|message| show(&hunt, index, message));
        }
    });
    // rustdoc compiles on every processor, so doctests come last and one package at a time.
    for index in
        rustdocs.into_iter().filter(|&index| !arguments(index).wants_help && !interrupt::is_requested())
    {
        let run = || {
            let directory = tempfile::tempdir_in(hunt.output)?;
            let doctests = compile(&hunt.programs[index], directory.path())?;
            pipeline::run_doctests(Runner::new(&hunt, index), &doctests, &|message| {
                show(&hunt, index, message)
            })
        };
        record_error(&hunt, index, run());
    }
    lock(&hunt.coverage).had_tests |= (0..hunt.programs.len()).any(|index| arguments(index).wants_help);
    lock(&hunt.outcome).interrupted = interrupt::is_requested();
    if let Some(reason) = lock(&hunt.refusal).take() {
        bail!(reason);
    }
    let is_replay = hunt.replay.is_some();
    let outcome = hunt.into_outcome();
    ensure!(
        !is_replay || outcome.interrupted || !outcome.tests.is_empty(),
        "the schedule is for a test that is not among the selected ones"
    );
    Ok(outcome)
}

/// An error fails only its own program, so that the races found so far are not lost.
fn record_error(hunt: &Hunt<'_>, index: usize, ran: Result<()>) {
    if let Some(error) = ran.err().filter(|_| !interrupt::is_requested()) {
        let failure = Runner::new(hunt, index).report.result("(starting)", Status::Failed);
        lock(&hunt.outcome).tests.push(TestResult { output: Some(format!("{error:#}")), ..failure });
    }
}

fn show(hunt: &Hunt<'_>, index: usize, message: Message) {
    match message {
        Message::Started { tests } => {
            (hunt.observer)(Progress::Binary { id: &hunt.programs[index].id, tests })
        }
        Message::Output(text) => (hunt.observer)(Progress::Output(&text)),
        Message::Ended(results) => {
            results.iter().for_each(|result| (hunt.observer)(Progress::Test(result)));
            if let Err(error) = write_logfile(Runner::new(hunt, index), &results) {
                hunt.warn(format!("{error:#}"));
            }
            lock(&hunt.outcome).tests.extend(results);
        }
    }
}

/// Writes the file that libtest would write for `--logfile`.
fn write_logfile(runner: Runner<'_>, results: &[TestResult]) -> Result<()> {
    let Some(path) = runner.arguments.logfile else { return Ok(()) };
    let line = |result: &TestResult| match result.status {
        Status::Ignored => format!("ignored {}\n", result.name),
        Status::Passed if result.races.is_empty() => format!("ok {}\n", result.name),
        _ => format!("failed {}\n", result.name),
    };
    Ok(fs_err::write(
        runner.program.launch.directory.join(path),
        results.iter().map(line).collect::<String>(),
    )?)
}
