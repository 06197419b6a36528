//! A test process that forks once for each schedule that it is asked for.

use std::collections::HashSet;
use std::fs::File;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kcsan_runtime::wire::Plan;
use kcsan_runtime::wire::schedule::{
    Decision, Exchange, MOST_DECISIONS, Request, SiteTable, Stop, Summary, mode,
};

use super::affinity::Pinned;
use super::events::{Event, Reader};
use super::group::Group;
use super::libtest;
use super::load::is_runnable;
use super::process::{Launch, Supervision};
use super::session::Session;
use super::trial::Trial;
use crate::base::interrupt;
use crate::model::schedule::Schedule;

const TICK: Duration = Duration::from_millis(10);
/// Of the start of a schedule's output, and of its end.
const KEPT_BYTES: u64 = 32 << 10;

/// How the process of one schedule ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Exited(ExitStatus),
    Stopped(Stop),
    /// We killed it, as its running thread slept in a call that the scheduler does not know.
    Blocked,
    OutOfTime,
    Interrupted,
    /// The process never forked, or its parent has gone.
    NoServer,
}

/// When to give a schedule up.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) time: Duration,
    pub(crate) blocked: Duration,
}

pub(crate) struct Execution {
    pub(crate) end: End,
    pub(crate) summary: Summary,
    pub(crate) events: Vec<Event>,
}

pub(crate) struct ForkServer {
    pub(crate) session: Session,
    /// Whether the system has let us switch address randomisation off.
    pub(crate) has_fixed_addresses: bool,
    group: Group,
    output: File,
    requests: u32,
    /// The sites that the table has as preemptible now.
    preemptible: Vec<u32>,
}

fn prepare(trial: &Trial<'_>, scheduling: u32) -> Result<(Session, Launch)> {
    let plan = Plan { scheduling, runs_clocks: 1, seed: 0, ..trial.plan };
    let session = Session::create(trial.settings, plan, trial.targets)?;
    let mut launch = trial.launch.clone();
    // Printing a backtrace takes more steps than most tests do, so a schedule would not survive a change of this.
    launch.variables.extend([session.variable(), ("RUST_BACKTRACE".into(), "0".into())]);
    launch.variables.remove(std::ffi::OsStr::new("RUST_LIB_BACKTRACE"));
    if let Some(tests) = trial.tests {
        launch.arguments = libtest::Arguments::parse(&launch.arguments).to_run(tests);
    }
    Ok((session, launch))
}

/// Runs `spawn` with address randomisation off, and says whether the system allowed that.
fn with_fixed_addresses<R>(spawn: impl FnOnce() -> R) -> (R, bool) {
    // SAFETY: the call changes only what this thread's children inherit. All ones asks for the present value.
    let set = |persona: libc::c_int| unsafe { libc::personality(persona as u32 as libc::c_ulong) };
    let before = set(-1);
    let is_fixed = before >= 0 && set(before | libc::ADDR_NO_RANDOMIZE) >= 0;
    let result = spawn();
    set(before);
    (result, is_fixed)
}

fn write_request(exchange: &Exchange, schedule: &Schedule) {
    let mut script = schedule.script[..schedule.script.len().min(MOST_DECISIONS)].to_vec();
    script.sort_unstable_by_key(|decision| (decision.thread, decision.step));
    // SAFETY: it is our turn, and the script fits.
    unsafe {
        exchange.script.get().cast::<Decision>().copy_from(script.as_ptr(), script.len());
        exchange.request.get().write(Request { script_length: script.len() as u32, ..schedule.request });
        exchange.summary.get().write(Summary::default());
    }
}

fn mark_preemptible(table: &SiteTable, keys: &[u32], is_preemptible: bool) {
    for index in keys.iter().filter_map(|&key| table.index_of(key)) {
        match is_preemptible {
            true => table.0[index].fetch_or(SiteTable::PREEMPTIBLE, Relaxed),
            false => table.0[index].fetch_and(!SiteTable::PREEMPTIBLE, Relaxed),
        };
    }
}

fn futex(word: &AtomicU32, operation: libc::c_int, value: u32) {
    let limit = libc::timespec { tv_sec: 0, tv_nsec: TICK.as_nanos() as _ };
    // SAFETY: it reads the word and the limit.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, &raw const limit) };
}

/// Runs one schedule in a process that does not fork, with our terminal, under `debugger`.
pub(crate) fn run_in_debugger(trial: &Trial<'_>, schedule: &Schedule, debugger: &[String]) -> Result<()> {
    let (session, mut launch) = prepare(trial, mode::ONCE)?;
    write_request(&session.header().exchange, schedule);
    mark_preemptible(&session.header().exchange.sites, &schedule.preemptible, true);
    launch.runner.splice(..0, debugger.iter().map(Into::into));
    let supervision = Supervision { kept_bytes: None, one_processor: None };
    with_fixed_addresses(|| launch.run(supervision, |_| (), |_| ControlFlow::Continue(()))).0.map(drop)
}

impl ForkServer {
    /// The process dies with the thread that has started it.
    pub(crate) fn start(trial: &Trial<'_>) -> Result<Self> {
        let (session, launch) = prepare(trial, mode::FORKING)?;
        let output = super::session::memory_file(c"kcsan-output")?;
        // SAFETY: the descriptor is ours. With this flag, cutting the file also takes its writers back to the start.
        unsafe { libc::fcntl(std::os::fd::AsRawFd::as_raw_fd(&output), libc::F_SETFL, libc::O_APPEND) };
        let (group, has_fixed_addresses) = with_fixed_addresses(|| launch.spawn_into(&output));
        let group = group.with_context(|| format!("cannot run {}", launch.executable.display()))?;
        Ok(Self { session, has_fixed_addresses, group, output, requests: 0, preemptible: Vec::new() })
    }

    /// Keeps this thread and the schedules on one processor, where a switch of threads costs least.
    pub(crate) fn pin(&self) -> Option<Pinned> {
        Pinned::to_idle_processor_with(self.group.id())
    }

    pub(crate) fn run(&mut self, schedule: &Schedule, limits: Limits) -> Execution {
        _ = self.output.set_len(0);
        let exchange = &self.session.header().exchange;
        write_request(exchange, schedule);
        if !schedule.is_scripted() && self.preemptible != schedule.preemptible {
            mark_preemptible(&exchange.sites, &self.preemptible, false);
            mark_preemptible(&exchange.sites, &schedule.preemptible, true);
            self.preemptible.clone_from(&schedule.preemptible);
        }
        self.requests += 1;
        // Release: passes the turn, with the request.
        exchange.requested.store(self.requests, Release);
        futex(&exchange.requested, libc::FUTEX_WAKE, 1);
        let killed = self.await_answer(limits);
        // SAFETY: it is our turn again, and any bits are a summary.
        let summary = unsafe { exchange.summary.get().read_volatile() };
        let end = killed.unwrap_or(match summary.stop {
            Stop::NONE => End::Exited(ExitStatus::from_raw(exchange.wait_status.load(Relaxed) as i32)),
            stop => End::Stopped(stop),
        });
        let mut reader = Reader::default();
        let events = std::iter::from_fn(|| reader.next(self.session.log(), false)).collect();
        self.session.clear_log();
        Execution { end, summary, events }
    }

    /// Returns why we have ended the schedule, if we have.
    fn await_answer(&self, limits: Limits) -> Option<End> {
        let (exchange, mut start) = (&self.session.header().exchange, Instant::now());
        let (mut last_sign, mut killed) = ((exchange.heartbeat.load(Relaxed), start), None);
        // Acquire: pairs with the server's store, and so with all that the schedule has written.
        let is_answered = || exchange.answered.load(Acquire) == self.requests;
        while !is_answered() {
            futex(&exchange.answered, libc::FUTEX_WAIT, self.requests - 1);
            if is_answered() {
                break;
            } else if self.group.has_exited() {
                return Some(End::NoServer);
            }
            // Relaxed: hints, which only decide when to give up.
            let [process, running, heartbeat] =
                [&exchange.process, &exchange.running, &exchange.heartbeat].map(|hint| hint.load(Relaxed));
            if process == 0 {
                // The server is still starting, and that is not the schedule's time.
                const LONGEST_START: Duration = Duration::from_secs(60);
                if interrupt::is_requested() || last_sign.1.elapsed() > LONGEST_START {
                    self.group.signal(libc::SIGKILL);
                    return Some(if interrupt::is_requested() { End::Interrupted } else { End::NoServer });
                }
                start = Instant::now();
                continue;
            }
            if heartbeat != last_sign.0 || is_runnable(process, running) {
                last_sign = (heartbeat, Instant::now());
            }
            killed = killed.or(match () {
                () if interrupt::is_requested() => Some(End::Interrupted),
                () if last_sign.1.elapsed() > limits.blocked => Some(End::Blocked),
                () if start.elapsed() > limits.time => Some(End::OutOfTime),
                () => None,
            });
            if killed.is_some() {
                self.group.kill_member(process);
            }
        }
        killed
    }

    /// Those of the last schedule, unless there were too many to keep.
    pub(crate) fn decisions(&self, summary: &Summary) -> Option<Vec<Decision>> {
        // SAFETY: it is our turn, and any bits are a decision.
        let all = unsafe { &*self.session.header().exchange.decisions.get() };
        all.get(..summary.decisions as usize).map(<[Decision]>::to_vec)
    }

    /// Which of these places in the table of sites the runtime has found contended.
    pub(crate) fn contended(&self, indices: impl Iterator<Item = u32>) -> HashSet<u32> {
        let table = &self.session.header().exchange.sites.0;
        let flags = |index: u32| table.get(index as usize).map_or(0, |entry| entry.load(Relaxed));
        indices.filter(|&index| flags(index) & SiteTable::CONTENDED != 0).collect()
    }

    /// The start and the end of what the last schedule printed.
    pub(crate) fn output(&self) -> String {
        let length = self.output.metadata().map_or(0, |file| file.len());
        let read = |start: u64, bytes: u64| {
            let mut text = vec![0; bytes as usize];
            _ = self.output.read_exact_at(&mut text, start);
            String::from_utf8_lossy(&text).into_owned()
        };
        match length.checked_sub(2 * KEPT_BYTES) {
            None | Some(0) => read(0, length),
            Some(left_out) => {
                let (start, end) = (read(0, KEPT_BYTES), read(length - KEPT_BYTES, KEPT_BYTES));
                format!("{start}\n[{left_out} bytes left out]\n{end}")
            }
        }
    }
}

impl Drop for ForkServer {
    fn drop(&mut self) {
        _ = self.group.kill_and_reap();
    }
}
