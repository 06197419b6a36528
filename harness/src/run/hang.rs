//! Tells a deadlock from a long wait, by what `/proc` says of a process's threads.

use std::fs;
use std::time::{Duration, Instant};

use kcsan_runtime::wire::postmortem;

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// We call it a deadlock only after no thread has woken for this long.
const STILL_FOR: Duration = Duration::from_millis(600);

pub(super) struct DeadlockDetector {
    /// libtest's main thread waits with a limit, but only so as to print that a test is slow.
    is_libtest: bool,
    last_look: Instant,
    /// The context switches of each waiting thread, and when those counts last changed.
    still: Option<(Vec<(u32, String)>, Instant)>,
}

impl DeadlockDetector {
    pub(super) fn new(is_libtest: bool) -> Self {
        Self { is_libtest, last_look: Instant::now(), still: None }
    }

    /// Whether every thread waits with no time limit, and nothing outside them could end that.
    /// `expects_signal` is slow, so it is called last.
    pub(super) fn is_deadlocked(&mut self, process: u32, expects_signal: impl FnOnce() -> bool) -> bool {
        if self.last_look.elapsed() < LOOK_EVERY {
            return false;
        }
        self.last_look = Instant::now();
        let waiting = self.waiting(process);
        if waiting.as_ref() != self.still.as_ref().map(|(threads, _)| threads) {
            self.still = waiting.map(|threads| (threads, Instant::now()));
        }
        self.still.as_ref().is_some_and(|(_, since)| since.elapsed() >= STILL_FOR)
            && !may_be_woken(process)
            && !expects_signal()
    }

    fn waiting(&self, process: u32) -> Option<Vec<(u32, String)>> {
        let mut waiting = Vec::new();
        let mut maps = None;
        for thread in threads(process) {
            let read = |file| fs::read_to_string(format!("/proc/{process}/task/{thread}/{file}")).ok();
            if read("comm")?.trim_end().as_bytes() == kcsan_runtime::wire::OWN_THREAD.to_bytes() {
                continue;
            }
            let wait = FutexWait::parse(&read("syscall")?)?;
            if self.is_libtest && thread == process {
                continue;
            }
            let is_shared = !wait.is_private
                && is_in_shared_memory(maps.get_or_insert_with(|| read("maps")).as_ref()?, wait.address);
            if wait.has_limit || is_shared {
                return None;
            }
            waiting.push((thread, read("status")?.lines().filter(|line| line.contains("ctxt")).collect()));
        }
        (!waiting.is_empty()).then_some(waiting)
    }
}

struct FutexWait {
    address: u64,
    is_private: bool,
    has_limit: bool,
}

impl FutexWait {
    /// Parses a line of `/proc/PID/syscall`, which holds the call's number and its arguments.
    fn parse(call: &str) -> Option<Self> {
        let mut words = call.split(' ');
        words.next().filter(|number| number.parse() == Ok(libc::SYS_futex))?;
        let mut argument = || u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok();
        let (address, operation, _, limit) = (argument()?, argument()? as i32, argument()?, argument()?);
        let waits = [libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET, libc::FUTEX_LOCK_PI];
        waits.contains(&(operation & libc::FUTEX_CMD_MASK)).then_some(Self {
            address,
            is_private: operation & libc::FUTEX_PRIVATE_FLAG != 0,
            has_limit: limit != 0,
        })
    }
}

fn is_in_shared_memory(maps: &str, address: u64) -> bool {
    let holds = |line: &str| {
        let (start, rest) = line.split_once('-')?;
        let (end, rights) = rest.split_once(' ')?;
        let range = u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?;
        Some(range.contains(&address) && rights.get(3..4)? == "s")
    };
    maps.lines().any(|line| holds(line) == Some(true))
}

/// Whether it has a handler that an alarm or any other process could set off, as a daemon does to say
/// that it is ready.
pub(super) fn catches_signals(process: u32) -> bool {
    use libc::{SIGABRT, SIGBUS, SIGCHLD, SIGFPE, SIGILL, SIGSEGV, SIGTRAP};
    // The runtime and std catch the signals of a crash, and libc keeps those from 32 to SIGRTMIN for itself.
    let internal =
        [SIGILL, SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGCHLD].into_iter().chain(32..libc::SIGRTMIN());
    let internal: u64 = internal.map(|signal| 1 << (signal - 1)).sum();
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let caught =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigCgt:")?.trim(), 16).ok());
    caught.is_none_or(|signals| signals & !internal != 0)
}

/// Whether it has a timer or a child process, either of which could wake it.
fn may_be_woken(process: u32) -> bool {
    let read = |file| fs::read_to_string(format!("/proc/{process}/{file}")).unwrap_or_default();
    let is_relative = |other: &u32| {
        let stat = fs::read_to_string(format!("/proc/{other}/stat")).unwrap_or_default();
        let fields: Vec<&str> = stat.rsplit(") ").next().unwrap_or_default().splitn(4, ' ').collect();
        matches!(fields[..], [state, parent, group, _] if state != "Z" && [parent, group].contains(&&*process.to_string()))
    };
    !read("timers").is_empty()
        || numbers_in("/proc").filter(|&other| other != process).any(|other| is_relative(&other))
}

fn numbers_in(directory: &str) -> impl Iterator<Item = u32> + use<> {
    fs::read_dir(directory)
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

pub(super) fn threads(process: u32) -> impl Iterator<Item = u32> {
    numbers_in(&format!("/proc/{process}/task"))
}

/// Asks threads of an instrumented process to log their stacks, and returns how many it asked.
pub(super) fn ask_for_stacks(process: u32, is_libtest: bool) -> usize {
    const MOST: usize = 64;
    // SAFETY: the threads are those of our own child.
    let ask =
        |&thread: &u32| unsafe { libc::syscall(libc::SYS_tgkill, process, thread, postmortem::REQUEST) == 0 };
    // libtest's main thread only waits for the others, while there are any.
    let skips_main = is_libtest && threads(process).nth(1).is_some();
    threads(process).filter(|&thread| !skips_main || thread != process).take(MOST).filter(ask).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_futex_wait_is_one() {
        let parse = |arguments: &str| FutexWait::parse(&format!("{} {arguments} 0x0 0x0", libc::SYS_futex));
        assert!(parse("0x10 0x89 0x2 0x0").is_some_and(|wait| wait.is_private && !wait.has_limit));
        assert!(parse("0x10 0x109 0x2 0x7ff0").is_some_and(|wait| !wait.is_private && wait.has_limit));
        assert!(parse("0x10 0x81 0x1 0x0").is_none() && FutexWait::parse("running").is_none());
    }

    #[test]
    fn another_process_can_reach_a_shared_mapping() {
        let maps = "1000-2000 rw-p 0 00:00 0\n2000-3000 rw-s 0 00:01 7 /dev/zero";
        assert_eq!([0x1800, 0x2800].map(|address| is_in_shared_memory(maps, address)), [false, true]);
    }
}
