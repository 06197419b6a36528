//! What each of the shim's roles needs: its settings, and running the real program.

use std::ffi::OsStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, Output, Stdio};
use std::{env, thread};

use crate::protocol::{self, Entries, key};

/// The directory that the harness has prepared, and what it has written there.
pub struct Tools {
    pub directory: PathBuf,
    pub settings: Entries,
}

impl Tools {
    pub fn opts_out_package(&self) -> bool {
        env::var(protocol::opt_out_variable(&env::var("CARGO_PKG_NAME").unwrap_or_default())).is_ok()
    }

    /// Returns the arguments that a C compiler needs to link instrumented code.
    pub fn link_arguments(&self, shared: bool) -> impl Iterator<Item = &OsStr> {
        self.settings.all(if shared { key::LINK_SHARED } else { key::LINK_EXECUTABLE })
    }
}

pub fn command<'a>(mut words: impl Iterator<Item = &'a OsStr>) -> io::Result<Command> {
    let mut command = Command::new(words.next().ok_or_else(|| io::Error::other("no program to run"))?);
    command.args(words);
    Ok(command)
}

pub fn cannot_run(command: &Command, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot run `{}`: {error}", command.get_program().display()))
}

pub fn exec(mut command: Command) -> io::Result<ExitCode> {
    let error = command.exec();
    Err(cannot_run(&command, &error))
}

/// Runs `program` on `input`, which it is told to read by a last argument `-`.
pub fn filter(mut program: Command, input: &[u8]) -> io::Result<Output> {
    program.arg("-").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = program.spawn().map_err(|error| cannot_run(&program, &error))?;
    let pipe = child.stdin.take();
    thread::scope(|scope| {
        // A program that stops reading prints its own error.
        scope.spawn(|| pipe.map(|mut pipe| pipe.write_all(input)));
        child.wait_with_output()
    })
}

/// Returns a file name that stands for `value`.
pub fn hash(value: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}
