//! What a thread asks of the world outside the process: the time, random bytes and system calls.

use super::execution::{stop, with};
use super::steps::{Arrival, arrive, note_found, step};
use super::threads::Waking;
use crate::data::random::Random;
use crate::state::access::Access;
use crate::wire::schedule::{Stop, WaitKind};

pub fn virtual_now() -> u64 {
    with(|execution| execution.time.now)
}

pub fn deadline_at(reading: u64) -> u64 {
    with(|execution| execution.time.deadline_at(reading))
}

/// A thread that waits for a time by reading the clock is spinning.
pub fn read_clock(access: &Access, is_wall_clock: bool) -> u64 {
    with(|execution| {
        execution.note_hope();
        execution.note_repeat();
    });
    arrive(access, Arrival::ClockRead);
    with(|execution| {
        // Only a patient schedule can afford a date that differs from run to run.
        execution.time.catch_up(execution.request.real_wait_ms != 0);
        execution.time.reading(is_wall_clock)
    })
}

/// The program starts a process, whose sleeps take real time.
pub fn note_child() {
    with(|execution| execution.time.keep_up_with_real_time());
}

/// The program has set a timer of the kernel's, which runs in real time.
pub fn note_kernel_timer() {
    with(|execution| {
        execution.time.keep_up_with_real_time();
        execution.has_kernel_timer = true;
    });
}

/// Before a system call that another thread may notice.
pub fn before_system_call(access: &Access) {
    step(access);
    note_found(access, 0, true);
    note_system_call();
}

/// The thread has been in code that has no hooks, which may have done anything to the other threads' waits.
pub fn note_uninstrumented() {
    with(|execution| {
        execution.flush_stores();
        execution.must_probe = true;
        let mut is_holding_back = false;
        for place in 0..execution.threads.live_count() {
            let number = execution.threads.live_at(place);
            let thread = &mut execution.threads[number];
            thread.may_have_missed_wake = true;
            is_holding_back |= number != execution.current && (thread.is_ready() || thread.has_deadline());
            // Those that wait for a lock just try it again.
            if thread.wait.kind == WaitKind::LOCK {
                execution.make_ready(number, Waking::Woken);
            }
        }
        let before = execution.context_switches;
        execution.note_context_switches();
        if is_holding_back && execution.context_switches != before {
            stop(Stop::UNSEEN_WAIT);
        }
    });
}

/// Around a system call that we know. It may have blocked, but not for another of our threads.
pub fn note_system_call() {
    with(|execution| {
        execution.flush_stores();
        execution.must_probe = true;
        execution.note_context_switches();
    });
}

/// Whether the allocator is left to hand freed memory out again. Half of the schedules do, since an ABA bug needs it.
pub fn reuses_memory() -> bool {
    with(|execution| execution.request.entropy % 2 == 0)
}

/// A generator for the bytes of one call of `getrandom`, which no other thread's calls change.
pub fn entropy() -> Random {
    with(|execution| {
        execution.thread().random_calls += 1;
        Random::new(
            [execution.request.entropy, execution.current as u32, execution.thread().random_calls]
                .map(u64::from),
        )
    })
}
