//! A child process, and the process group that it may lead.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};

pub(super) struct Group {
    child: Child,
    is_leader: bool,
}

impl Group {
    pub(super) fn spawn(mut command: Command, is_leader: bool) -> io::Result<Self> {
        if is_leader {
            command.process_group(0);
        }
        Ok(Self { child: command.spawn()?, is_leader })
    }

    pub(super) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(super) fn kill_and_reap(&mut self) -> io::Result<ExitStatus> {
        self.signal(libc::SIGKILL);
        self.child.wait()
    }

    /// The number comes from the program's memory, so it counts only if it is that of a process in the group.
    pub(super) fn kill_member(&self, process: u32) {
        let Ok(process @ 1..) = libc::pid_t::try_from(process) else { return };
        // SAFETY: the calls take only numbers, and the process descends from our child.
        unsafe {
            match libc::getpgid(process) {
                // It has ended already.
                -1 => {}
                group if group == self.id() as libc::pid_t => _ = libc::kill(process, libc::SIGKILL),
                _ => self.signal(libc::SIGKILL),
            }
        }
    }

    /// Leaves the child unreaped, so that its number cannot go to another process before `signal`.
    pub(super) fn has_exited(&self) -> bool {
        // SAFETY: writes one `siginfo_t`, for which zeros are valid.
        unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
            libc::waitid(libc::P_PID, self.child.id(), &raw mut info, options) != 0 || info.si_pid() != 0
        }
    }

    pub(super) fn signal(&self, signal: libc::c_int) {
        let process = self.child.id() as libc::pid_t;
        // SAFETY: our own child, and its group.
        unsafe {
            libc::kill(process, signal);
            if self.is_leader {
                libc::kill(-process, signal);
            }
        }
    }
}
