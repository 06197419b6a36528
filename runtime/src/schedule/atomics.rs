//! What an atomic operation finds in a chosen schedule, and what it leaves in the memory model.

use super::execution::{Execution, controls, with};
use super::memory::{Location, RaceClock};
use super::steps;
use crate::state::access::{Access, Atomic};
use crate::state::thread;
use crate::wire::schedule::{Action, Choice, Step};
use crate::wire::{Operation, Order, Plain};

/// A loop around a weak compare-exchange must get through in the end.
const MOST_SPURIOUS_FAILURES: u32 = 2;

#[derive(Clone, Copy)]
pub enum Outcome {
    /// The operation finds what is in memory.
    Newest,
    /// The load finds an older value, and has missed so many stores. `released` is the vector clock of its store.
    Stale {
        missed: u32,
        value: u128,
        released: RaceClock,
    },
    SpuriousFailure,
}

fn location(access: &Access, value: u128) -> Location {
    Location { address: access.span.address, size: access.span.size, value }
}

/// After the operation's `step`. Memory holds `value`, and `forecast` is what the operation would do with that.
pub fn choose_outcome(access: &Access, forecast: Atomic, value: u128) -> Outcome {
    with(|execution| {
        let (own, is_idle, is_preemptible) =
            (execution.current, execution.is_idle(), execution.site.is_preemptible);
        let thread = &mut execution.threads[own];
        let Some(memory) = execution.memory.as_mut().filter(|_| !is_idle) else { return Outcome::Newest };
        if forecast.operation == Operation::COMPARE_EXCHANGE && forecast.order.is_weak() {
            let most = u32::from(execution.spurious_failures < MOST_SPURIOUS_FAILURES);
            let fails = execution.decisions.amount((own, thread), Choice::SPURIOUS_FAILURE, most, |search| {
                (is_preemptible && search.one_in(search.spurious_failure_one_in)).into()
            });
            execution.spurious_failures += fails;
            return if fails != 0 { Outcome::SpuriousFailure } else { Outcome::Newest };
        }
        // A store reaches every thread in the end, so one that spins must find it.
        if forecast.operation != Operation::LOAD || thread.spin.is_spinning() {
            return Outcome::Newest;
        }
        let most = memory.most_missed(&thread.views, location(access, value), forecast.order);
        let missed = execution.decisions.amount((own, thread), Choice::STALE_READ, most, |search| {
            match most != 0 && is_preemptible && search.one_in(search.stale_one_in) {
                true => 1 + search.random.below(most),
                false => 0,
            }
        });
        match memory.older_store(location(access, value), missed) {
            Some((value, released)) if missed != 0 => Outcome::Stale { missed, value, released },
            _ => Outcome::Newest,
        }
    })
}

/// The operation has taken memory from one of the `values` to the other. `replaced` is the vector clock that
/// the variable had before, unless it is too wide to keep.
pub fn after_atomic(
    access: &Access,
    done: Atomic,
    values: [u128; 2],
    outcome: &Outcome,
    replaced: Option<RaceClock>,
) {
    let (missed, found) = match *outcome {
        Outcome::Stale { missed, value, .. } => (missed, value),
        _ => (0, values[0]),
    };
    let is_spurious = matches!(outcome, Outcome::SpuriousFailure);
    with(|execution| {
        let (thread, place) = (&mut execution.threads[execution.current], location(access, values[0]));
        thread.was_locked = done.order.base() == Order::SEQ_CST && done.operation != Operation::LOAD;
        let (mut read_from, mut serial, mut has_flushed) = (0, 0, false);
        if let Some(memory) = &mut execution.memory {
            let flushes = memory.flushes();
            read_from = match done.writes() {
                true => memory.store(&mut thread.views, place, values[1], done.order, done.reads(), replaced),
                false => memory.load(&mut thread.views, place, missed, done.order),
            };
            (serial, has_flushed) = (memory.serial(), memory.flushes() != flushes);
        }
        execution.log_here(|| Step {
            action: Action::ATOMIC,
            other: read_from,
            detail: missed + u32::from(is_spurious),
            serial,
            operation: done.operation,
            order: done.order,
            size: access.span.size as u32,
            address: access.span.address as u64,
            found: found as u64,
            written: values[1] as u64,
            ..Plain::zeroed()
        });
        if has_flushed {
            execution.log(Step { action: Action::FLUSH, ..Plain::zeroed() });
        }
        let variant = u64::from(missed + u32::from(is_spurious)) * u64::from(execution.site.key);
        execution.summarise(|summary| summary.reads_from = summary.reads_from.wrapping_add(variant));
    });
    steps::note_found(access, (found ^ found >> 64) as u64, done.writes());
}

pub fn fence(access: &Access, order: Order) {
    with(|execution| {
        execution.thread().caller = access.caller;
        execution.fence(order).inspect(|&step| execution.log_here(|| step));
    });
}

/// For what orders as much as a locked instruction does, such as an operation on one of libc's locks.
pub fn full_fence() {
    with(Execution::full_fence);
}

/// On x86 a locked instruction is a full fence, and crossbeam-epoch says so by a compiler fence after one.
pub fn compiler_fence() {
    if with(|execution| execution.thread().was_locked) {
        full_fence();
    }
}

/// For `membarrier`, which is a fence in every thread.
pub fn flush_stores() {
    with(Execution::flush_stores);
}

/// The memory has been handed out anew.
#[inline]
pub fn forget_stores(address: usize, size: usize) {
    if controls(thread::local()) {
        with(|execution| execution.memory.iter_mut().for_each(|memory| memory.forget(address, size)));
    }
}
