//! Plain accesses. They are no steps, but they take time, and a watchpoint may hold a thread at one.

use super::execution::{Execution, with};
use super::steps::{beat, note_found, step, switch_to};
use super::time::ACCESS_NS;
use crate::state::access::Access;
use crate::state::{stack, targets};
use crate::wire::schedule::{Choice, Request, SwitchReason};
use crate::wire::{Kind, SITE_PLACES};

/// So many plain accesses use up as much of a time slice as `STEPS_PER_BATCH` steps.
const ACCESSES_PER_BATCH: u32 = 4096;
const STEPS_PER_BATCH: u32 = 512;
const MOST_HOLDS: u32 = 4;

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
            if !is_on_stack || execution.thread().spin.is_renewed_by(access.span.address, access.span.size) {
                execution.note_progress(access.span.address);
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
            Some(_) if site == Request::TARGETED_SITES => {
                let visits = targets::site_of(access)
                    .zip(access.local.state.get())
                    .map(|(key, state)| state.visit(key));
                visits.is_some_and(|visits| visits <= MOST_HOLDS)
            }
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
        let is_limited = execution.decisions.search.is_some() && site != Request::TARGETED_SITES;
        if !is_watched
            || execution.is_idle()
            || (is_limited && execution.summarise(|summary| summary.holds) >= MOST_HOLDS)
        {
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
