//! Stands in for rustc, the C compilers, rustdoc and the test runner, by the name that it is called.
//!
//! The build script compiles it with nothing but std, and the harness embeds it.

mod c_compiler;
mod protocol;
mod rustc;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::{SystemTime, UNIX_EPOCH};
use std::{env, fs, io};

use protocol::{Entries, key, role};

/// The directory that the harness has prepared, and what it has written there.
struct Tools {
    directory: PathBuf,
    settings: Entries,
}

impl Tools {
    fn opts_out_package(&self) -> bool {
        env::var(protocol::opt_out_variable(&env::var("CARGO_PKG_NAME").unwrap_or_default())).is_ok()
    }

    /// What the C compiler needs in order to link instrumented code.
    fn link_arguments(&self, shared: bool) -> impl Iterator<Item = &OsStr> {
        self.settings.all(if shared { key::LINK_SHARED } else { key::LINK_EXECUTABLE })
    }
}

fn command<'a>(mut words: impl Iterator<Item = &'a OsStr>) -> io::Result<Command> {
    let mut command = Command::new(words.next().ok_or_else(|| io::Error::other("no program to run"))?);
    command.args(words);
    Ok(command)
}

fn cannot_run(command: &Command, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot run `{}`: {error}", command.get_program().display()))
}

fn exec(mut command: Command) -> io::Result<ExitCode> {
    let error = command.exec();
    Err(cannot_run(&command, &error))
}

/// Notes how cargo would have run a program, so that the harness can do so as often as it likes.
fn record(role: &str, arguments: Vec<OsString>) -> io::Result<ExitCode> {
    let directory =
        env::var_os(protocol::RECORD_VARIABLE).ok_or_else(|| io::Error::other("nowhere to record"))?;
    let mut entries = Entries::default();
    entries.extend(key::ROLE, [role]);
    entries.extend(key::DIRECTORY, [env::current_dir()?]);
    entries.extend(key::ARGUMENT, arguments);
    entries.extend(key::VARIABLE, env::vars_os().flat_map(|(name, value)| [name, value]));
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    fs::write(Path::new(&directory).join(format!("{now:030}-{}", std::process::id())), entries.to_bytes())?;
    Ok(ExitCode::SUCCESS)
}

fn run() -> io::Result<ExitCode> {
    let path = env::current_exe()?;
    let directory = path.parent().unwrap_or(&path).to_owned();
    let tools = Tools {
        settings: Entries::from_bytes(&fs::read(directory.join(protocol::SETTINGS_FILE))?),
        directory,
    };
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    match String::from_utf8_lossy(path.file_name().unwrap_or_default().as_bytes()).as_ref() {
        role::RUSTC => rustc::wrap(&tools, &arguments, false),
        role::DOCTEST_RUSTC => rustc::wrap(&tools, &arguments, true),
        role::RUNNER => record(role::RUNNER, arguments),
        role::RUSTDOC if arguments.iter().any(|argument| argument == "--test") => {
            record(role::RUSTDOC, arguments)
        }
        role::RUSTDOC => {
            exec(command(tools.settings.all(key::RUSTDOC).chain(arguments.iter().map(AsRef::as_ref)))?)
        }
        name if name.starts_with(role::CXX) => c_compiler::wrap(&tools, key::CXX, &arguments),
        _ => c_compiler::wrap(&tools, key::CC, &arguments),
    }
}

fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        eprintln!("error: cargo kcsan: {error}");
        ExitCode::FAILURE
    })
}
