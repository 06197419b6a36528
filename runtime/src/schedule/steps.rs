//! The steps at which the running thread may change. All of this is for a thread that the scheduler controls,
//! inside the runtime.

use core::sync::atomic::Ordering::Relaxed;

use super::execution::{Execution, with};
use super::idle;
use super::spin::SHORT_SPIN;
use super::strategy::PendingStep;
use super::threads::{self, Thread};
use super::time::{CLOCK_READ_NS, STEP_NS};
use crate::data::hash;
use crate::state::access::Access;
use crate::wire::schedule::{Action, Choice, Step, SwitchReason, WaitKind};
use crate::wire::{Kind, Plain};

/// What a thread that can go on is about to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    Operation,
    Spawned,
    Yield,
    ClockRead,
}

/// Hands over to `next`, and returns when this thread runs again.
pub(super) fn switch_to(next: usize, reason: SwitchReason) {
    let Some(own) = with(|execution| begin_switch(execution, next, reason)) else { return };
    let site = with(|execution| execution.site);
    threads::resume(next);
    threads::await_turn(own);
    with(|execution| {
        execution.site = site;
        execution.note_running();
    });
}

/// Returns the thread that was running, unless it goes on.
pub(super) fn begin_switch(execution: &mut Execution, next: usize, reason: SwitchReason) -> Option<usize> {
    let own = Some(execution.current).filter(|&own| own != next)?;
    execution.log_here(|| Step {
        action: Action::SWITCH,
        detail: reason.0,
        other: next as u32,
        ..Plain::zeroed()
    });
    execution.start_waiting(own);
    execution.current = next;
    Some(own)
}

/// Lets a little time pass, and counts the step unless all threads spin. Returns whether a wait has ended.
pub(super) fn count(execution: &mut Execution, nanoseconds: u64) -> bool {
    beat(execution);
    execution.time.now += nanoseconds;
    execution.thread().accesses = 0;
    if execution.is_idle() {
        idle::spin(execution);
    } else {
        execution.thread().steps += 1;
        if execution.summarise(|summary| (summary.steps += 1, summary.steps).1) > execution.request.most_steps
        {
            idle::end_at_step_limit(execution);
        }
    }
    execution.end_due_waits()
}

pub(super) fn beat(execution: &Execution) {
    // Relaxed: a hint for the harness's watchdog, which only the running thread writes.
    let heartbeat = &execution.session.exchange.heartbeat;
    heartbeat.store(heartbeat.load(Relaxed).wrapping_add(1), Relaxed);
}

/// A real thread can lose its processor for a moment, in which a short timeout fires. A schedule that is
/// aimed at a suspect may also let a sleeper overtake it, which counts as a hold.
fn consider_delay(execution: &mut Execution, arrival: Arrival) {
    let may_hold = execution.request.watched_site != 0 && execution.summarise(|summary| summary.holds) == 0;
    let (time, number) = (&execution.time, execution.current);
    let wanted = match arrival {
        Arrival::ClockRead => time.delay_left,
        _ => time.next_deadline.saturating_sub(time.now),
    };
    let is_useful = execution.site.is_preemptible || arrival == Arrival::ClockRead;
    let is_next_to_wake = |(_, thread): (usize, &Thread)| {
        (thread.wait.kind, thread.wait.deadline) == (WaitKind::SLEEP, time.next_deadline)
    };
    let holds = may_hold
        && execution.site.is_preemptible
        && wanted <= u32::MAX.into()
        && execution.threads.live().any(is_next_to_wake);
    let delay = execution.decisions.amount(
        (number, &mut execution.threads[number]),
        Choice::DELAY,
        u32::MAX,
        |search| match (holds && search.one_in(2))
            || (is_useful && wanted <= time.delay_left && search.one_in(search.delay_one_in))
        {
            true => wanted as u32,
            false => 0,
        },
    );
    if delay != 0 {
        let is_hold = u64::from(delay) > execution.time.delay_left;
        execution.summarise(|summary| summary.holds += u32::from(is_hold));
        execution.time.delay_left = execution.time.delay_left.saturating_sub(delay.into());
        execution.time.now += u64::from(delay);
        execution.log_here(|| Step { action: Action::DELAY, found: delay.into(), ..Plain::zeroed() });
        execution.end_due_waits();
    }
}

/// Tells the strategy of a preemption point, and returns whether it wants to choose there.
fn offer_preemption(execution: &mut Execution, access: &Access, arrival: Arrival) -> bool {
    let (context, may_choose) = (access.local.context(), execution.strategy_may_choose());
    let Some(search) = &mut execution.decisions.search else { return false };
    let is_point = match arrival {
        Arrival::Operation => execution.site.is_preemptible || execution.request.preempts_everywhere != 0,
        Arrival::Spawned => search.preempts_at_spawn,
        Arrival::Yield => true,
        Arrival::ClockRead => false,
    };
    // libc holds locks of its own around these, which another thread would block on unseen.
    let is_exempt = context.in_allocator != 0 || context.in_housekeeping != 0 || access.local.in_interrupt();
    if !is_point || is_exempt || !may_choose {
        return false;
    }
    let thread = &mut execution.threads[execution.current];
    thread.candidate.next = PendingStep {
        site: execution.site.key,
        address: access.span.address,
        writes: access.is(Kind::WRITE),
    };
    let chooses = search.strategy().arrive(&mut thread.candidate, core::mem::take(&mut thread.is_fresh));
    execution.summarise(|summary| summary.preemption_points += 1);
    chooses
}

fn choose_next(execution: &mut Execution, access: &Access, arrival: Arrival) -> (usize, SwitchReason) {
    let (own, is_idle) = (execution.current, execution.is_idle());
    execution.thread().caller = access.caller;
    let has_woken = count(execution, if arrival == Arrival::ClockRead { CLOCK_READ_NS } else { STEP_NS });
    execution.site = execution.contention.visit(access, own);
    let limit = if is_idle { SHORT_SPIN } else { execution.request.spin_limit };
    let gives_way = execution.thread().spin.must_give_way(limit) || (is_idle && has_woken);
    let spun = if arrival == Arrival::Yield { SwitchReason::YIELDED } else { SwitchReason::SPUN };
    if is_idle {
        return (gives_way.then(|| execution.next_in_turn()).flatten().unwrap_or(own), spun);
    }
    let step = (own << 32) + execution.site.key as usize;
    execution.summarise(|summary| {
        summary.trace = hash::short(summary.trace.rotate_left(17) as usize ^ step, 64) as u64
    });
    consider_delay(execution, arrival);
    if let Some(next) = execution.use_time_slice(1) {
        return (next, SwitchReason::TIME_SLICE);
    }
    if let Some(next) = gives_way.then(|| execution.next_in_turn()).flatten() {
        let candidate = &mut execution.threads[own].candidate;
        execution.decisions.search.iter_mut().for_each(|search| search.strategy().give_way(candidate));
        return (execution.decide_switch(next, execution.strategy_may_choose(), true), spun);
    }
    let may_choose = offer_preemption(execution, access, arrival);
    (execution.decide_switch(own, may_choose, false), SwitchReason::PREEMPTED)
}

pub(super) fn arrive(access: &Access, arrival: Arrival) {
    let (next, reason) = with(|execution| choose_next(execution, access, arrival));
    switch_to(next, reason);
}

/// Before an operation on `access.span.address`. Other threads may run first.
pub fn step(access: &Access) {
    arrive(access, Arrival::Operation);
    with(|execution| {
        let Some(search) = execution.decisions.search.as_mut().filter(|_| execution.site.is_preemptible)
        else {
            return;
        };
        execution.threads[execution.current].candidate.next.address = 0;
        execution.threads.each_live(|other| {
            let next = other.candidate.next;
            if next.address == access.span.address && (next.writes || access.is(Kind::WRITE)) {
                search.strategy().note_conflict(&mut other.candidate);
            }
        });
    });
}

/// After a `step`: what the operation found, by which a spinning thread is known.
pub fn note_found(access: &Access, value: u64, has_written: bool) {
    with(|execution| {
        let (own, site, address) = (execution.current, execution.site, access.span.address);
        if execution.thread().spin.is_repeat(site.key, address, value) {
            return execution.note_repeat();
        }
        execution.note_progress(address);
        if site.is_preemptible {
            let hash = execution.contention.note_taken(address, own, site.key, has_written);
            execution.summarise(|summary| summary.reads_from = summary.reads_from.wrapping_add(hash));
        }
    });
}

/// After a `step` that has taken or dropped one of libc's locks.
pub fn note_locking(access: &Access, action: Action) {
    note_found(access, 0, true);
    with(|execution| {
        execution.log_here(|| Step { action, address: access.span.address as u64, ..Plain::zeroed() })
    });
}

pub fn yield_now(access: &Access) {
    with(|execution| {
        execution.thread().spin.note_yield();
        execution.note_repeat();
        execution.full_fence();
    });
    arrive(access, Arrival::Yield);
}
