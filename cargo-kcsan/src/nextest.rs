//! `nextest run`, and the runner that nextest starts for each test.

use std::ffi::OsString;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use kcsan_harness::__cli::{Invocation, NextestRunner, Progress, SnapshotNews, catch_signals};
use kcsan_harness::Verdict;

use crate::args::NextestArgs;
use crate::output::{CommandsStopped, Stream, inert};
use crate::terminal::Terminal;

/// Nextest's exit codes for bad arguments, a version, filterset or feature that it refuses, and bad set-up.
const USAGE_CODES: [i32; 5] = [2, 92, 94, 95, 96];

fn parse(words: &[OsString]) -> NextestArgs {
    NextestArgs::split(words).unwrap_or_else(|error| error.exit())
}

/// Returns the exit code.
pub fn run(words: &[OsString]) -> Result<u8> {
    let args = parse(words);
    let harness = args.harness();
    let mut invocation = Invocation::new(&harness)?;
    invocation.load_snapshot()?;
    catch_signals();
    let stopped = CommandsStopped::new(Stream::Stderr);
    let (mut outcome, status) = invocation.nextest(&args.passed_on, words.into())?;
    let code = status.and_then(|status| status.code());
    ensure!(code.is_none_or(|code| !USAGE_CODES.contains(&code)), "nextest refused to run");
    let news = invocation.check_snapshot(&mut outcome, &args.hunt.blessing(), args.hunt.prune);
    let terminal = Terminal::new(&args.hunt, true);
    terminal.summarise(&outcome, news.as_ref().unwrap_or(&SnapshotNews::default()), args.hunt.suspects);
    drop(stopped);
    args.hunt.output.emit(&outcome, invocation.workspace_root())?;
    news?;
    let verdict = match outcome.verdict() {
        Verdict::Failure if outcome.interrupted => Verdict::Interrupted,
        // Nextest also fails when no test was chosen, or when a setup script failed.
        Verdict::Clean if code != Some(0) => Verdict::Failure,
        verdict => verdict,
    };
    Ok(verdict.exit_code())
}

/// Returns the exit code, by which nextest judges the test.
pub fn run_test(executable: &Path, arguments: Vec<OsString>) -> Result<u8> {
    let runner = NextestRunner::find()?;
    let args = parse(runner.command_line());
    let has_shown_output = AtomicBool::new(false);
    let show_output = |progress: Progress<'_>| {
        if let Progress::Output(text) = progress {
            has_shown_output.store(true, Relaxed);
            _ = Stream::Stdout.write(&inert(text));
        }
    };
    let mut outcome =
        runner.run(args.harness(), &args.hunt.blessing(), (executable, arguments), &show_output)?;
    if has_shown_output.into_inner() {
        // That was the first run's output. A failure in a further run has its own.
        let from_first_run = outcome.tests.iter_mut().filter(|test| test.under_delays.is_none());
        from_first_run.for_each(|test| test.output = None);
    }
    Terminal::new(&args.hunt, true).report(&outcome);
    Ok(outcome.verdict().exit_code())
}
