//! Starts a program in its own process group, keeps a bounded part of its output, and leaves nothing behind.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IsTerminal, PipeReader, Read};
use std::ops::ControlFlow;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kcsan_runtime::wire;

use super::affinity::Pinned;
use super::group::Group;
use crate::base::interrupt;
use crate::model::Status;

/// A running program is looked at when it prints, and at least this often.
const TICK: Duration = Duration::from_millis(10);
/// A process gets this long between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(crate) struct Launch {
    pub(crate) runner: Vec<OsString>,
    pub(crate) executable: PathBuf,
    pub(crate) arguments: Vec<OsString>,
    pub(crate) directory: PathBuf,
    pub(crate) variables: BTreeMap<OsString, OsString>,
}

#[derive(Clone, Copy)]
pub(crate) struct Supervision {
    /// How much of the start of the output to keep, and of its end. With `None`, it inherits our streams.
    pub(crate) kept_bytes: Option<usize>,
    /// The process is pinned to one of the allowed processors, chosen by this number.
    pub(crate) one_processor: Option<usize>,
}

pub(crate) struct Ending {
    pub(crate) status: Status,
    /// The signal that ended it, if it crashed.
    pub(crate) signal: Option<i32>,
    /// We were interrupted, so its status says nothing.
    pub(crate) is_interrupted: bool,
    pub(crate) output: String,
    pub(crate) elapsed: Duration,
}

impl Launch {
    /// Calls `tick` with the process's id now and then. If `tick` breaks, the process ends as timed out.
    pub(super) fn run(
        &self,
        supervision: Supervision,
        mut on_output: impl FnMut(&[u8]),
        mut tick: impl FnMut(u32) -> ControlFlow<()>,
    ) -> Result<Ending> {
        let start = Instant::now();
        let (mut group, mut pipe) =
            self.spawn(supervision).with_context(|| format!("cannot run {}", self.executable.display()))?;
        let mut output = Excerpt::new(supervision.kept_bytes.unwrap_or(0));
        let (mut nap, mut terminated) = (Duration::from_micros(50), None::<Instant>);
        while !group.has_exited() && terminated.is_none_or(|at| at.elapsed() < GRACE) {
            if pipe.is_some() {
                output.read_from(&mut pipe, TICK, &mut on_output);
            } else {
                std::thread::sleep(nap);
                nap = (nap * 2).min(TICK);
            }
            if terminated.is_none() && (interrupt::is_requested() || tick(group.id()).is_break()) {
                group.signal(libc::SIGTERM);
                terminated = Some(Instant::now());
            }
        }
        let elapsed = start.elapsed();
        let exit = group.kill_and_reap()?;
        // A process that left the group could keep the pipe full for ever.
        let end = Instant::now() + GRACE;
        while Instant::now() < end && output.read_from(&mut pipe, Duration::ZERO, &mut on_output) {}
        let mut output = output.into_text();
        let is_interrupted = interrupt::is_requested() && (terminated.is_some() || !exit.success());
        let status = match exit.signal() {
            _ if terminated.is_some() => Status::TimedOut,
            Some(_) => {
                output += &format!("\n{exit}\n");
                Status::Crashed
            }
            None if exit.success() => Status::Passed,
            None => Status::Failed,
        };
        let signal = exit.signal().filter(|_| status == Status::Crashed);
        Ok(Ending { status, signal, is_interrupted, output, elapsed })
    }

    fn spawn(&self, supervision: Supervision) -> io::Result<(Group, Option<PipeReader>)> {
        let (mut command, mut pipe) = (self.command(), None);
        if supervision.kept_bytes.is_some() {
            let (reader, writer) = io::pipe()?;
            command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
            pipe = Some(reader);
        }
        // A program that may read the terminal must stay in our group, which is in the foreground.
        let is_leader = pipe.is_some() || !io::stdin().is_terminal();
        let _inherited = supervision.one_processor.and_then(Pinned::enter);
        Ok((Group::spawn(command, is_leader)?, pipe))
    }

    /// Starts it with both of its output streams going to the file.
    pub(super) fn spawn_into(&self, output: &File) -> io::Result<Group> {
        let mut command = self.command();
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
        Group::spawn(command, true)
    }

    fn command(&self) -> Command {
        let mut words = self.runner.iter().map(OsString::as_os_str).chain([self.executable.as_os_str()]);
        let mut command = Command::new(words.next().unwrap_or_default());
        command
            .args(words)
            .args(&self.arguments)
            .current_dir(&self.directory)
            .env_clear()
            .envs(&self.variables);
        // With `pre_exec`, spawning forks, at a cost that grows with the symbols we have loaded.
        // The runtime asks to die with its parent too, so only a runner needs this.
        if !self.runner.is_empty() {
            // A runner may clear the environment, so the program inherits its session as a descriptor too.
            let session = self.variables.get(OsStr::from_bytes(wire::SESSION_VARIABLE.to_bytes()));
            let session = session.and_then(|path| File::options().read(true).write(true).open(path).ok());
            // SAFETY: only system calls, which are safe between fork and exec.
            unsafe {
                command.pre_exec(move || {
                    session.as_ref().map(|file| libc::dup2(file.as_raw_fd(), wire::SESSION_DESCRIPTOR));
                    libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                    Ok(())
                });
            }
        }
        command
    }
}

/// The start and the end of a stream.
struct Excerpt {
    limit: usize,
    start: Vec<u8>,
    end: VecDeque<u8>,
    left_out: usize,
}

impl Excerpt {
    fn new(limit: usize) -> Self {
        Self { limit, start: Vec::new(), end: VecDeque::new(), left_out: 0 }
    }

    /// Reads once, if there is something within `patience`. Drops the pipe at its end.
    fn read_from(
        &mut self,
        pipe: &mut Option<PipeReader>,
        patience: Duration,
        on_output: &mut impl FnMut(&[u8]),
    ) -> bool {
        let Some(reader) = pipe else { return false };
        let mut request = libc::pollfd { fd: reader.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: one valid request.
        if unsafe { libc::poll(&raw mut request, 1, patience.as_millis() as i32) } <= 0 {
            return false;
        }
        let mut buffer = [0; 1 << 16];
        match reader.read(&mut buffer) {
            Ok(length @ 1..) => {
                self.push(&buffer[..length]);
                on_output(&buffer[..length]);
                // Waking for each small write of a talkative test would slow it down severalfold.
                if length < buffer.len() / 4 && self.start.len() > buffer.len() / 4 {
                    std::thread::sleep(patience.min(Duration::from_millis(1)));
                }
            }
            _ => *pipe = None,
        }
        pipe.is_some()
    }

    fn push(&mut self, bytes: &[u8]) {
        let (early, late) = bytes.split_at(bytes.len().min(self.limit - self.start.len()));
        self.start.extend(early);
        self.end.extend(late);
        let surplus = self.end.len().saturating_sub(self.limit);
        self.end.drain(..surplus);
        self.left_out += surplus;
    }

    fn into_text(mut self) -> String {
        if self.left_out > 0 {
            self.start.extend(format!("\n[{} bytes left out]\n", self.left_out).bytes());
        }
        self.start.extend(self.end);
        String::from_utf8_lossy(&self.start).into_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_output_keeps_its_start_and_its_end() {
        let mut excerpt = Excerpt::new(3);
        ["ab", "cdefg", "hi"].iter().for_each(|part| excerpt.push(part.as_bytes()));
        assert_eq!(excerpt.into_text(), "abc\n[3 bytes left out]\nghi");
    }
}
