//! The kernel's debugfs file and module parameters, for a running process.
//!
//! The session is reached through `/proc`, so the kernel checks the permissions, and nothing is left behind.

use std::fmt::Write;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, bail, ensure};
use kcsan_runtime::wire::{self, Control, Refusal};

use crate::run::Session;

/// Carries out `commands`. With none, returns the state.
pub fn control(process: u32, commands: &[String]) -> Result<String> {
    let session = find_session(process)?;
    let control = &session.header().control;
    for command in commands {
        match control.execute(command.as_bytes()) {
            Ok(()) => {}
            Err(Refusal::BadNumber) => bail!("`{command}` needs a whole number from 0 to {}", u32::MAX),
            Err(Refusal::FilterFull) => bail!("the filter list is full"),
            Err(Refusal::Unknown) => bail!(
                "unknown command `{command}`; use on, off, !FUNCTION, blacklist, whitelist, {}=N",
                Control::PARAMETER_NAMES.join("=N, ")
            ),
        }
    }
    let mut state = String::new();
    if commands.is_empty() {
        for name in ["enabled"].iter().chain(&wire::COUNTER_NAMES).chain(&Control::PARAMETER_NAMES) {
            writeln!(state, "{name}: {}", control.value(name.as_bytes()).unwrap_or(0))?;
        }
        let (functions, kinds): (Vec<String>, Vec<String>) =
            session.filter_commands().into_iter().partition(|line| line.starts_with('!'));
        let none = if functions.is_empty() { " none" } else { "" };
        writeln!(state, "\n{}ed functions:{none}", kinds.last().map_or("blacklist", String::as_str))?;
        functions.iter().try_for_each(|function| writeln!(state, " {}", &function[1..]))?;
    }
    Ok(state)
}

fn find_session(process: u32) -> Result<Session> {
    let directory = format!("/proc/{process}/fd");
    let owner =
        std::fs::metadata(&directory).ok().with_context(|| format!("there is no process {process}"))?.uid();
    // SAFETY: it cannot fail.
    ensure!(owner == unsafe { libc::geteuid() }, "process {process} belongs to another user");
    let name = format!("/memfd:{}", wire::SESSION_NAME.to_string_lossy());
    let is_session = |path: &std::path::PathBuf| {
        path.read_link().is_ok_and(|target| target.to_string_lossy().starts_with(&name))
    };
    let descriptor = fs_err::read_dir(directory)?.flatten().map(|entry| entry.path()).find(is_session);
    Session::open(&descriptor.with_context(|| format!("process {process} was not built by cargo kcsan"))?)
}
