//! The `cargo kcsan` command line.

mod args;
mod ci;
mod doctor;
mod hunt;
mod nextest;
mod orderings;
mod output;
mod terminal;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Parser;
use kcsan_harness::__cli::{self, Invocation, Mode};
use kcsan_harness::{Outcome, Verdict};

use crate::args::{Cli, Command};
use crate::output::{CommandsStopped, Stream, inert};

const USAGE_ERROR: u8 = 2;

fn main() -> ExitCode {
    let mut words: Vec<OsString> = std::env::args_os().collect();
    // Cargo passes the subcommand's name on.
    if words.get(1).is_some_and(|word| word == "kcsan") {
        words.remove(1);
    }
    ExitCode::from(run(&words).unwrap_or_else(|error| {
        _ = Stream::Stderr.write(&format!("error: {}\n", inert(&format!("{error:#}"))));
        USAGE_ERROR
    }))
}

fn run(words: &[OsString]) -> Result<u8> {
    let cli = Cli::parse_from(words);
    let print = |text: String| Ok(Stream::Stdout.write(&inert(&text)).map(|()| 0)?);
    let exit_code = |outcome: Outcome| outcome.verdict().exit_code();
    // A mistyped or misplaced command would otherwise match no test, and pass.
    if let Some(word) = &cli.test.filter {
        bail!(
            "`{word}` is not a command here: a command comes first, and a filter follows `cargo kcsan test`"
        );
    }
    match cli.command.unwrap_or(Command::Test(cli.test)) {
        Command::Test(args) => {
            hunt::run(&args.harness(), Mode::Test, &args.hunt, args.partition).map(exit_code)
        }
        Command::Explore(args) => {
            let harness = args.harness();
            let mut invocation = Invocation::new(&harness)?;
            (invocation.partition, invocation.debugger) = (args.test.partition, args.debugger);
            hunt::run_prepared(invocation, Mode::Explore, &args.test.hunt).map(exit_code)
        }
        Command::Orderings(args) => orderings::run(&args),
        Command::Run(args) => {
            hunt::run(&args.harness(), Mode::RunInteractively, &args.hunt, None).map(exit_code)
        }
        // Nextest's arguments come after the program's name, `nextest` and `run`.
        Command::Nextest(_) => nextest::run(&words[3..]),
        Command::NextestRunner { executable, arguments } => nextest::run_test(&executable, arguments),
        Command::Build(args) => {
            let _stopped = CommandsStopped::new(Stream::Stderr);
            let built = Invocation::new(&args.harness())?.build(&std::env::current_exe()?)?;
            Ok(if built { Verdict::Clean } else { Verdict::Failure }.exit_code())
        }
        Command::Config(args) => print(__cli::describe_config(&args.harness())?),
        Command::Ctl { pid, commands } => print(__cli::control(pid, &commands)?),
        Command::Doctor(args) => doctor::run(&args),
        Command::Clean(args) => {
            let removed = __cli::clean(&args.harness())?.map(|directory| directory.display().to_string());
            _ = Stream::Stderr
                .write(&format!("removed {}\n", inert(removed.as_deref().unwrap_or("nothing"))));
            Ok(0)
        }
        Command::Ci(args) => args.run(),
        Command::Standalone { job, session } => {
            __cli::serve(&job, &session, |race| {
                _ = Stream::Stderr.write(&format!("{}\n", inert(&race.to_string())))
            })?;
            Ok(0)
        }
    }
}
