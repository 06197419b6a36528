//! What a thread needs while the clocks run. It belongs to a slot, and passes with it to the next thread.

use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Acquire;

use super::acquisitions::Acquisitions;
use super::clocks::{SharedClocks, ThreadClocks};
use super::repeats::Repeats;
use crate::data::shadow_value::{SLOTS, ShadowValue};
use crate::data::zeroed::Zeroed;
use crate::wire::Race;

// SAFETY: zeros are empty tables, which each say how they are shared.
pub static CLOCKS: Zeroed<SharedClocks> = unsafe { Zeroed::new() };
// SAFETY: atomics.
static STATES: Zeroed<[AtomicPtr<ThreadState>; SLOTS]> = unsafe { Zeroed::new() };

/// For each innermost frame, the number of the site that the thread last had there.
type Guesses = [Cell<(usize, u32)>; 512];

/// A thread's last operation on an atomic.
#[derive(Clone, Copy)]
pub struct Poll {
    pub address: usize,
    pub found: u64,
    /// The thread's `atomic_writes` after it.
    pub writes: u32,
    /// The weight grows for as long as the same value is found.
    pub weight: u32,
}

/// The epochs of another slot that the thread has learned of through an operation that is `Relaxed`.
#[derive(Clone, Copy, Default)]
pub struct RelaxedRead {
    pub slot: u32,
    pub from: u32,
    pub until: u32,
    /// The write was a release, and only the read was too weak.
    pub was_released: bool,
}

/// Any thread may read these.
pub fn acquisitions_of(slot: usize) -> Option<&'static Acquisitions> {
    // Acquire: pairs with `Arena::get_or_make`.
    let state = core::ptr::NonNull::new(STATES[slot % SLOTS].load(Acquire))?;
    // SAFETY: memory of the arena, and this field is all atomics.
    Some(unsafe { &(*state.as_ptr()).acquisitions })
}

pub struct ThreadState {
    pub slot: Cell<usize>,
    /// Accesses that have been remembered.
    pub accesses: Cell<u32>,
    /// For a test that has started no thread: `accesses` when it last met another thread.
    pub alone_since: Cell<Option<u32>>,
    /// A release fence has run since the last atomic write.
    pub is_fenced: Cell<bool>,
    /// A release fence has run at all.
    pub has_fenced: Cell<bool>,
    /// The epoch after the thread's last write whose own ordering releases.
    pub released_until: Cell<u32>,
    pub relaxed_read: Cell<RelaxedRead>,
    /// Blocks that the thread has allocated.
    pub allocations: Cell<u32>,
    pub acquisitions: Acquisitions,
    /// Read-write locks that the thread holds for reading, as far as there is room.
    pub read_locks: [Cell<usize>; 4],
    /// A list of the blocks that the thread has set aside, and how much it has set aside in all.
    pub quarantine: Cell<usize>,
    pub quarantined_bytes: Cell<usize>,
    /// Keys of sites, and how often each has run.
    visits: [Cell<(u32, u32)>; 256],
    /// Atomic operations that have been looked at for a weak ordering.
    pub orderings_seen: Cell<u32>,
    pub atomic_writes: Cell<u32>,
    pub polls: [Cell<Poll>; 16],
    /// Grows with each wait for an atomic to change, and falls when one does.
    pub waits_in_vain: Cell<u32>,
    pub guesses: Guesses,
    pub repeats: Repeats,
    /// Room for a report, which is too large for a small stack.
    pub report: UnsafeCell<Race>,
    clocks: UnsafeCell<ThreadClocks>,
}

impl ThreadState {
    /// For the thread that has claimed `slot`.
    pub fn fresh(slot: usize) -> Option<&'static Self> {
        // SAFETY: zeros are integers and clocks that have not begun.
        let state = unsafe { CLOCKS.arena.get_or_make(&STATES[slot]) }?;
        state.slot.set(slot);
        state.accesses.set(0);
        state.orderings_seen.set(0);
        state.alone_since.set(None);
        state.quarantine.set(0);
        state.quarantined_bytes.set(0);
        state.is_fenced.set(false);
        state.has_fenced.set(false);
        state.relaxed_read.set(RelaxedRead::default());
        state.allocations.set(0);
        state.waits_in_vain.set(0);
        state.acquisitions.hand_over(CLOCKS.slots.epoch(slot));
        state.read_locks.iter().for_each(|lock| lock.set(0));
        state.visits.iter().for_each(|visit| visit.set((0, 0)));
        Some(state)
    }

    /// # Safety
    /// The caller is the slot's thread, or the parent of one that has not started. It is inside the
    /// runtime, and does not stall or ask again while it has the result.
    #[allow(clippy::mut_from_ref)]
    #[inline(always)]
    pub unsafe fn clocks(&self) -> &mut ThreadClocks {
        // SAFETY: by the contract. A signal handler enters the runtime only during a stall.
        unsafe { &mut *self.clocks.get() }
    }

    /// As [`ThreadClocks::follows`], for the slot's thread outside the runtime.
    #[inline(always)]
    pub fn follows(&self, value: ShadowValue) -> bool {
        // SAFETY: only this thread uses the clocks, and it keeps no reference to them across a signal.
        unsafe { ThreadClocks::follows_at(self.clocks.get(), value) }
    }

    /// The slot and its present epoch.
    #[inline(always)]
    pub fn stamp(&self) -> ShadowValue {
        ShadowValue::stamp(self.slot.get(), CLOCKS.slots.epoch(self.slot.get()))
    }

    /// Counts an execution of the site, from 1. Another site may take its place.
    pub fn visit(&self, key: u32) -> u32 {
        let entry = &self.visits[(key >> 16 ^ key) as usize % self.visits.len()];
        let count = if entry.get().0 == key { entry.get().1.saturating_add(1) } else { 1 };
        entry.set((key, count));
        count
    }
}
