//! A thread that spins gives up its processor. The one that it waits for may have none, and would then get
//! one step done in each time slice.

use crate::data::hash;
use crate::platform;
use crate::state::access::{Access, Atomic};
use crate::state::thread_state::Poll;

/// Finding one value in an atomic this many times in a row counts as spinning.
const PATIENCE: u32 = 128;
/// A repeat counts this many times if the thread made no atomic write in between. A thread that writes may
/// hold a lock, and should yield less readily.
const IDLE_WEIGHT: u32 = 16;
/// The interval between yields grows up to this, since a loop may do real work and only check a flag.
const LONGEST_PATIENCE: u32 = 1 << 16;
const YIELDS_BEFORE_DOUBLING: u32 = 16;

#[inline(always)]
pub fn after_atomic(access: &Access, atomic: Atomic, found: u64) {
    let Some(state) = access.local.state.get().filter(|state| state.alone_since.get().is_none()) else {
        return;
    };
    let address = access.span.address;
    let entry = &state.polls[hash::short(address, 8) % state.polls.len()];
    let (last, writes) = (entry.get(), state.atomic_writes.get());
    let weight = match atomic.reads() && (last.address, last.found) == (address, found) {
        true if last.writes == writes => last.weight.wrapping_add(IDLE_WEIGHT),
        true => last.weight.wrapping_add(1),
        false => 0,
    };
    let writes = writes.wrapping_add(atomic.writes().into());
    state.atomic_writes.set(writes);
    entry.set(Poll { address, found, writes, weight });
    let patience = || (weight / YIELDS_BEFORE_DOUBLING).next_power_of_two().clamp(PATIENCE, LONGEST_PATIENCE);
    if weight >= PATIENCE && weight ^ last.weight >= patience() {
        platform::yield_processor();
    }
}
