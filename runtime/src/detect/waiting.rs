//! Keeps a program's spinning as cheap as it is without hooks.
//!
//! Hooks make a critical section many times longer, but not the short spin that waits for its end. That spin would
//! run out and enter the kernel, so its first rounds are made longer. A thread that spins on gives up its processor:
//! the one that it waits for may have none, and would then get one step done in each time slice.

use crate::data::hash;
use crate::platform;
use crate::state::access::{Access, Atomic, Pending};
use crate::state::thread_state::{Poll, ThreadState};
use crate::wire::Operation;

/// Finding one value in an atomic this many times in a row counts as spinning.
const PATIENCE: u32 = 128;
/// A repeat counts this many times if the thread made no atomic write in between. A thread that writes may
/// hold a lock, and should yield less readily.
const IDLE_WEIGHT: u32 = 16;
/// The interval between yields grows up to this, since a loop may do real work and only check a flag.
const LONGEST_PATIENCE: u32 = 1 << 16;
const YIELDS_BEFORE_DOUBLING: u32 = 16;
/// This many rounds of a spin each wait up to `ROUND_NS` for the value to change.
const LONGER_ROUNDS: u32 = 4;
const ROUND_NS: u64 = 1000;
/// A loop may only check a flag. So after this many waits in vain, a thread makes only one in so many.
const MOST_WAITS_IN_VAIN: u32 = 64;

#[inline(always)]
pub fn after_atomic<P: Pending + ?Sized>(access: &Access, atomic: Atomic, pending: &P) {
    let Some(state) = access.local.state.get().filter(|state| state.alone_since.get().is_none()) else {
        return;
    };
    let (address, found) = (access.span.address, pending.found());
    let entry = &state.polls[hash::short(address, 8) % state.polls.len()];
    let (last, writes) = (entry.get(), state.atomic_writes.get());
    let idle_weight = if may_be_spin_of_std(access, atomic) { 1 } else { IDLE_WEIGHT };
    let weight = match atomic.reads() && (last.address, last.found) == (address, found) {
        true if last.writes == writes => last.weight.wrapping_add(idle_weight),
        true => last.weight.wrapping_add(1),
        false => 0,
    };
    let writes = writes.wrapping_add(atomic.writes().into());
    state.atomic_writes.set(writes);
    entry.set(Poll { address, found, writes, weight });
    if last.writes == writes && (1..=LONGER_ROUNDS * idle_weight).contains(&weight) {
        await_change(state, &|| pending.peek() as u64 != found);
    }
    let patience = || (weight / YIELDS_BEFORE_DOUBLING).next_power_of_two().clamp(PATIENCE, LONGEST_PATIENCE);
    if weight >= PATIENCE && weight ^ last.weight >= patience() {
        platform::yield_processor();
    }
}

/// std's locks read their futex word 100 times, and then sleep. A yield before the sleep would only make every
/// other ready thread spin too, so each of these rounds counts once, and all of them stay below `PATIENCE`.
#[inline(always)]
fn may_be_spin_of_std(access: &Access, atomic: Atomic) -> bool {
    atomic.order.is_chosen_by_std()
        && atomic.operation == Operation::LOAD
        && access.span.size == size_of::<u32>()
}

/// The thread has only read the atomic, so no other can know that it is done with it, and it stays valid.
#[inline(never)]
fn await_change(state: &ThreadState, has_changed: &dyn Fn() -> bool) {
    let in_vain = state.waits_in_vain.get();
    state.waits_in_vain.set(in_vain.wrapping_add(1));
    if in_vain > MOST_WAITS_IN_VAIN && !in_vain.is_multiple_of(MOST_WAITS_IN_VAIN) {
        return;
    }
    let end = platform::now() + ROUND_NS;
    while !has_changed() {
        if platform::now() >= end {
            return;
        }
        core::hint::spin_loop();
    }
    state.waits_in_vain.set(in_vain.min(MOST_WAITS_IN_VAIN) / 2);
}
