//! The start and end of a thread under the scheduler.

use super::execution::with;
use super::idle;
use super::steps::{self, Arrival};
use super::threads::{self, Wait};
use super::time::{NEVER, STEP_NS};
use super::waits;
use crate::platform;
use crate::state::access::Access;
use crate::state::thread::Local;
use crate::wire::Plain;
use crate::wire::schedule::{Action, Step, SwitchReason, WaitKind};

/// Before the parent creates a thread. Returns its number, unless it is a library's own, which runs freely.
pub fn spawn(access: &Access, is_instrumented: bool) -> Option<u16> {
    with(|execution| {
        if !is_instrumented {
            execution.has_outsiders = true;
            execution.summarise(|summary| summary.met_outside = 1);
            return None;
        }
        let child = execution.add_thread();
        execution.thread().caller = access.caller;
        execution.threads[child].caller = access.caller;
        if let Some(memory) = &mut execution.memory {
            execution.threads[child].views =
                memory.spawn(&mut execution.threads[execution.current].views, child);
        }
        execution.log_here(|| Step { action: Action::SPAWN, other: child as u32, ..Plain::zeroed() });
        execution.note_progress(0);
        Some(child as u16)
    })
}

pub fn spawned(access: &Access, child: u16, handle: usize) {
    with(|execution| {
        execution.threads[child.into()].handle = handle;
        execution.note_context_switches();
    });
    steps::arrive(access, Arrival::Spawned);
}

/// For a thread that could not be created after all.
pub fn abandon(child: u16) {
    with(|execution| execution.threads.remove(child.into()));
}

/// First of all in a new thread. Returns when it is to run.
pub fn begin(local: &Local, number: u16) {
    local.scheduled.set(Some(number));
    threads::await_turn(number.into());
    with(|execution| {
        execution.thread().kernel_id = platform::thread_id();
        execution.note_running();
    });
}

/// Last of all, after the destructors of the thread's locals.
pub fn end(local: &Local) {
    let own = with(|execution| execution.current);
    with(|execution| {
        execution.note_progress(0);
        execution.log(Step {
            thread: own as u32,
            action: Action::EXIT,
            name: platform::thread_name(),
            ..Plain::zeroed()
        });
        for place in 0..execution.threads.live_count() {
            let joiner = execution.threads.live_at(place);
            let wait = &execution.threads[joiner].wait;
            if (wait.kind, wait.address) == (WaitKind::JOIN, own) {
                execution.make_ready(joiner, threads::Waking::Woken);
            }
        }
    });
    let next = with(|execution| {
        steps::count(execution, STEP_NS);
        execution.threads.remove(own);
        // A C program's main thread may leave by `pthread_exit`, and the last thread then ends the process.
        if execution.threads.live_count() == 0 {
            return None;
        }
        let default = idle::await_ready_thread(execution);
        let next = execution.decide_switch(default, execution.strategy_may_choose(), true);
        let step = Step {
            action: Action::SWITCH,
            detail: SwitchReason::ENDED.0,
            other: next as u32,
            ..Plain::zeroed()
        };
        execution.log(Step { thread: own as u32, ..step });
        // The kernel keeps the main thread until the process ends.
        (execution.current, execution.exiting) = (next, Some(own).filter(|&own| own != 0));
        Some(next)
    });
    local.scheduled.set(None);
    local.has_left_scheduler.set(true);
    next.inspect(|&next| threads::resume(next));
}

/// Waits for the thread with this handle, if it is one of ours. libc's join then has nothing to wait for.
pub fn join(access: &Access, handle: usize) {
    let other =
        with(|execution| execution.threads.with_handle(handle).filter(|&other| other != execution.current));
    let Some(other) = other else { return };
    if !with(|execution| execution.threads[other].has_ended) {
        waits::block(access, Wait::new(WaitKind::JOIN, other, NEVER));
    }
    with(|execution| {
        execution.thread().caller = access.caller;
        if let Some(memory) = &mut execution.memory {
            let ended = execution.threads[other].views;
            memory.join(&mut execution.threads[execution.current].views, &ended);
        }
        execution.log_here(|| Step { action: Action::JOIN, other: other as u32, ..Plain::zeroed() });
    });
}
