//! Blocking and waking, in the scheduler and not in the kernel.

use super::execution::with;
use super::idle;
use super::steps::{count, switch_to};
use super::threads::{Wait, Waking};
use super::time::{NEVER, STEP_NS};
use crate::state::access::Access;
use crate::wire::Plain;
use crate::wire::schedule::{Action, Choice, Step, SwitchReason, WaitKind};

/// Blocks the thread until it is woken, its probe succeeds or its deadline comes.
pub fn block(access: &Access, wait: Wait<'_>) -> Waking {
    let next = with(|execution| {
        let (own, is_idle) = (execution.current, execution.is_idle());
        execution.thread().caller = access.caller;
        count(execution, STEP_NS);
        execution.full_fence();
        let (detail, address) = (wait.kind.0, wait.address as u64);
        execution.log_here(|| Step {
            action: Action::WAIT,
            detail,
            address,
            other: address as u32,
            ..Plain::zeroed()
        });
        // SAFETY: the probe is called only while this thread waits, and so while it is borrowed.
        execution.thread().wait = unsafe { core::mem::transmute::<Wait<'_>, Wait<'static>>(wait) };
        execution.thread().may_have_missed_wake = false;
        execution.start_waiting(own);
        if wait.deadline != NEVER {
            execution.time.next_deadline = execution.time.next_deadline.min(wait.deadline);
            execution.note_hope();
            execution.note_repeat();
        }
        // A thread that polls between sleeps would otherwise keep a watchpoint waiting for ever.
        if wait.kind == WaitKind::SLEEP && execution.thread().spin.is_spinning() {
            idle::release_watchpoint(execution);
        }
        let default = idle::await_ready_thread(execution);
        if is_idle {
            default
        } else {
            execution.decide_switch(default, execution.strategy_may_choose(), false)
        }
    });
    switch_to(next, SwitchReason::BLOCKED);
    with(|execution| {
        execution.full_fence();
        execution.thread().waking
    })
}

/// Wakes at most so many threads that wait at `address`, and returns their number.
pub fn wake(kind: WaitKind, address: usize, bits: u32, most: u32) -> u32 {
    with(|execution| {
        execution.full_fence();
        let is_waiter =
            |wait: &Wait<'_>| (wait.kind, wait.address) == (kind, address) && wait.bits & bits != 0;
        let mut woken = 0;
        while let Some(first) = execution.threads.longest_waiting(|_, thread| is_waiter(&thread.wait))
            && woken < most
        {
            let (own, threads) = (execution.current, &mut *execution.threads);
            let wanted = match &mut execution.decisions.search {
                _ if most != 1 => None,
                Some(search) => {
                    let waiters = threads.live().filter(|(_, thread)| is_waiter(&thread.wait));
                    waiters.max_by_key(|_| search.random.below(u32::MAX)).map(|(number, _)| number)
                }
                None => execution
                    .decisions
                    .scripted(own, &mut threads[own], Choice::WAKE)
                    .next()
                    .map(|n| n as usize),
            };
            let other =
                wanted.filter(|&number| number != first && is_waiter(&execution.threads[number].wait));
            let other = other.filter(|_| !execution.is_idle());
            if let Some(number) = other {
                execution.decisions.record(own, &execution.threads[own], Choice::WAKE, number as u32);
            }
            execution.make_ready(other.unwrap_or(first), Waking::Woken);
            woken += 1;
        }
        if kind != WaitKind::LOCK && kind != WaitKind::JOIN {
            execution.log_here(|| Step {
                action: Action::WAKE,
                other: woken,
                address: address as u64,
                ..Plain::zeroed()
            });
        }
        woken
    })
}

/// Makes at most so many threads that wait on one futex wait on another, and returns their number.
pub fn requeue(from: usize, to: usize, most: u32) -> u32 {
    let mut moved = 0;
    with(|execution| {
        execution.threads.each_live(|thread| {
            if (thread.wait.kind, thread.wait.address) == (WaitKind::FUTEX, from) && moved < most {
                (thread.wait.address, moved) = (to, moved + 1);
            }
        });
    });
    moved
}

pub fn count_waiters(kind: WaitKind, address: usize) -> usize {
    let is_waiter = |wait: &Wait<'_>| (wait.kind, wait.address) == (kind, address);
    with(|execution| execution.threads.live().filter(|(_, thread)| is_waiter(&thread.wait)).count())
}
