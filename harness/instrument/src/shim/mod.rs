//! Wraps rustc, the C compilers, their assembler, rustdoc and the test runner, by the name that it is called.

mod c;
mod doctest;
mod rustc;
mod stripping;
mod tools;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;
use std::time::{SystemTime, UNIX_EPOCH};
use std::{env, fs, io};

use self::tools::{Tools, command, exec};
use crate::protocol::{self, Entries, folder, key, role};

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
    let is_ours = |directory: &&Path| !folder::ALL.iter().any(|folder| directory.ends_with(folder));
    let directory = path.ancestors().skip(1).find(is_ours).unwrap_or(&path).to_owned();
    let tools = Tools {
        settings: Entries::from_bytes(&fs::read(directory.join(protocol::SETTINGS_FILE))?),
        directory,
    };
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    match String::from_utf8_lossy(path.file_name().unwrap_or_default().as_bytes()).as_ref() {
        role::RUSTC => rustc::wrap(&tools, &arguments, false),
        role::DOCTEST_RUSTC => {
            doctest::keep_source(&arguments).and_then(|()| rustc::wrap(&tools, &arguments, true))
        }
        role::RUNNER => record(role::RUNNER, arguments),
        role::RUSTDOC if arguments.iter().any(|argument| argument == "--test") => {
            record(role::RUSTDOC, arguments)
        }
        role::RUSTDOC => {
            exec(command(tools.settings.all(key::RUSTDOC).chain(arguments.iter().map(AsRef::as_ref)))?)
        }
        role::ASSEMBLER => c::assembler::wrap(&arguments),
        name => c::wrap(&tools, name, &arguments),
    }
}

pub fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        eprintln!("error: cargo kcsan: {error}");
        ExitCode::FAILURE
    })
}
