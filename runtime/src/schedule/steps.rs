//! The steps at which the running thread may change. All of this is for a thread that the scheduler controls,
//! inside the runtime.

use core::sync::atomic::Ordering::Relaxed;

use super::execution::{Execution, stop, with};
use super::idle;
use super::spin::SHORT_SPIN;
use super::strategy::PendingStep;
use super::threads::{self, Wait, Waking};
use super::time::{ACCESS_NS, CLOCK_READ_NS, NEVER, STEP_NS};
use crate::data::hash;
use crate::data::random::Random;
use crate::state::access::Access;
use crate::state::stack;
use crate::wire::schedule::{Action, Choice, Request, Step, Stop, SwitchReason, WaitKind};
use crate::wire::{Kind, Plain, SITE_PLACES};

/// So many plain accesses use up as much of a time slice as `STEPS_PER_BATCH` steps.
const ACCESSES_PER_BATCH: u32 = 4096;
const STEPS_PER_BATCH: u32 = 512;
const MOST_HOLDS: u32 = 4;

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
            idle::end_with_stacks(execution, Stop::TOO_MANY_STEPS);
        }
    }
    execution.end_due_waits()
}

fn beat(execution: &Execution) {
    // Relaxed: a hint for the harness's watchdog, which only the running thread writes.
    let heartbeat = &execution.session.exchange.heartbeat;
    heartbeat.store(heartbeat.load(Relaxed).wrapping_add(1), Relaxed);
}

fn note_timed(execution: &mut Execution) {
    execution.summarise(|summary| summary.last_timed_step = summary.steps);
}

/// A real thread can lose its processor for a moment, in which a short timeout fires.
fn consider_delay(execution: &mut Execution, arrival: Arrival) {
    let (time, number) = (&execution.time, execution.current);
    let wanted = match arrival {
        Arrival::ClockRead => time.delay_left,
        _ => time.next_deadline.saturating_sub(time.now),
    };
    let is_useful = execution.site.is_preemptible || arrival == Arrival::ClockRead;
    let delay = execution.decisions.amount(
        (number, &mut execution.threads[number]),
        Choice::DELAY,
        u32::MAX,
        |search| match is_useful && wanted <= time.delay_left && search.one_in(search.delay_one_in) {
            true => wanted as u32,
            false => 0,
        },
    );
    if delay != 0 {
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
        execution.note_progress();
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

pub fn virtual_now() -> u64 {
    with(|execution| execution.time.now)
}

pub fn deadline_at(reading: u64) -> u64 {
    with(|execution| execution.time.deadline_at(reading))
}

/// A thread that waits for a time by reading the clock is spinning.
pub fn read_clock(access: &Access, is_wall_clock: bool) -> u64 {
    with(|execution| {
        note_timed(execution);
        execution.note_repeat();
    });
    arrive(access, Arrival::ClockRead);
    with(|execution| execution.time.reading(is_wall_clock))
}

/// Before a system call that another thread may notice.
pub fn before_system_call(access: &Access) {
    step(access);
    note_found(access, 0, true);
    note_system_call();
}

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
            note_timed(execution);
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

/// Before a plain access. A loop with no step in it must not keep the other threads from running.
#[inline]
pub fn before_access(access: &Access) {
    let is_on_stack = access.local.is_on_stack(access.span.address);
    if access.is(Kind::VOLATILE) && !is_on_stack {
        step(access);
        note_found(access, 0, access.is(Kind::WRITE));
    }
    let next = with(|execution| {
        if access.is(Kind::WRITE) {
            execution
                .memory
                .iter_mut()
                .for_each(|memory| memory.forget(access.span.address, access.span.size));
            if !is_on_stack {
                execution.note_progress();
            }
        }
        let thread = execution.thread();
        thread.accesses = thread.accesses.wrapping_add(1);
        thread.accesses.is_multiple_of(ACCESSES_PER_BATCH).then(|| after_batch(execution, access)).flatten()
    });
    next.inspect(|&next| switch_to(next, SwitchReason::TIME_SLICE));
}

#[cold]
fn after_batch(execution: &mut Execution, access: &Access) -> Option<usize> {
    beat(execution);
    execution.thread().caller = access.caller;
    execution.time.now += ACCESS_NS * u64::from(ACCESSES_PER_BATCH);
    execution.end_due_waits();
    let context = access.local.context();
    (context.in_allocator == 0).then(|| execution.use_time_slice(STEPS_PER_BATCH)).flatten()
}

/// Whether to set a watchpoint at this plain access.
#[inline]
pub fn is_watched(access: &Access) -> bool {
    with(|execution| {
        let (own, site) = (execution.current, execution.request.watched_site);
        let accesses = execution.thread().accesses;
        let is_watched = match &mut execution.decisions.search {
            None => execution
                .decisions
                .scripted(own, &mut execution.threads[own], Choice::HOLD)
                .any(|at| at == accesses),
            Some(_) if site == 0 => false,
            Some(search) if site == Request::ANY_SITE => {
                !access.local.is_in_unshared_frame(access.span.address)
                    && !access.is(Kind::IN_STD)
                    && search.one_in(64)
            }
            Some(search) => {
                access.caller.pc % SITE_PLACES == site as usize % SITE_PLACES
                    && stack::site_key(access.local, access.caller) == site
                    && search.one_in(1 + execution.request.seed % 3 * 2)
            }
        };
        if !is_watched || execution.is_idle() || execution.summarise(|summary| summary.holds) >= MOST_HOLDS {
            return false;
        }
        execution.summarise(|summary| summary.holds += 1);
        execution.decisions.record(own, &execution.threads[own], Choice::HOLD, accesses);
        true
    })
}

/// A watchpoint has been hit, so its thread can go on.
pub fn note_hit() {
    with(|execution| execution.must_probe = true);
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
