//! Notices a conflict that `strict` takes for ordered only because it takes `Relaxed` for stronger than it is.
//!
//! This is a hint that the user should try `weak-memory`, so it keeps quiet when in doubt.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::data::shadow_value::ShadowValue;
use crate::state::access::Access;
use crate::state::clocks::{ThreadClocks, Write};
use crate::state::thread_state::{RelaxedRead, ThreadState};
use crate::state::{sites, stack};
use crate::wire::{Order, Plain, RelaxedConflict, tag};

const MOST_LOGGED: u32 = 8;

/// Relaxed: a limit that may be passed a little.
static LOGGED: AtomicU32 = AtomicU32::new(0);

/// The thread is about to learn of another thread's `write`, by a read of this `order`.
#[inline(always)]
pub fn note_read(state: &ThreadState, clocks: &ThreadClocks, write: Write, order: Order) {
    let (slot, was_released) = (write.slot as usize, write.order.releases());
    if was_released && order.acquires() {
        state.relaxed_read.set(RelaxedRead::default());
    } else if write.epoch >= clocks.known_of(slot) && !order.is_chosen_by_std() {
        // What the writer has truly released may have come by another way.
        let (from, last) =
            (clocks.known_of(slot).max(if was_released { 0 } else { write.released }), write.epoch);
        state.relaxed_read.set(RelaxedRead { slot: write.slot, from, until: last + 1, was_released });
    }
}

/// An acquire completes the order that a release has begun.
#[inline(always)]
pub fn note_acquire(state: &ThreadState) {
    if state.relaxed_read.get().was_released {
        state.relaxed_read.set(RelaxedRead::default());
    }
}

/// `old` conflicts with `access`, and the clocks have ordered the two.
#[inline(always)]
pub fn note_conflict(access: &Access, state: &ThreadState, old: ShadowValue) {
    let read = state.relaxed_read.get();
    if read.slot as usize == old.slot() && (read.from..read.until).contains(&old.epoch()) {
        log(access, old);
    }
}

#[cold]
fn log(access: &Access, old: ShadowValue) {
    let is_wanted = access.session.plan.scheduling == 0 && LOGGED.load(Relaxed) < MOST_LOGGED;
    let Some(site) = sites::get(old.site()).filter(|_| is_wanted) else { return };
    LOGGED.fetch_add(1, Relaxed);
    let mut record = RelaxedConflict::zeroed();
    site.write_stack(&mut record.0[0]);
    stack::capture(access.local, access.caller, &mut record.0[1]);
    access.session.append(tag::RELAXED_CONFLICT, &[record.as_bytes()]);
}
