//! Each thread's place in the clocks, and what uninstrumented code may have passed on.
//!
//! One word for each slot says how far it has released, to anyone. Together they bound all that unknown
//! code can have learned, since whatever one thread knows of another was released by that other.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::SLOTS;
use super::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, fence};
use super::clock::Clock;
use crate::data::shadow_value::LAST_EPOCH;

/// Only the slot's thread and its signal handlers write a slot, except in `note_learned`.
#[cfg_attr(test, derive(Default))]
#[repr(align(64))]
pub struct Slot {
    /// Relaxed: `is_taken` hands it to the next thread, and other readers use it as a hint.
    epoch: AtomicU32,
    /// Epochs before this may be known elsewhere. Relaxed: it is written before the program's own
    /// release and read after its acquire, and those order the two.
    released: AtomicU32,
    /// Its thread is counted in `Slots::inside`. Relaxed: no other thread reads it.
    is_inside: AtomicBool,
    is_taken: AtomicBool,
    /// The epoch at which the slot's last thread finished its closure. Relaxed: it only chooses slots and
    /// suspects.
    finished: AtomicU32,
    /// The slot that started its thread. Relaxed: it only chooses suspects.
    parent: AtomicUsize,
}

/// Zeros are a table with no thread.
pub struct Slots {
    slots: [Slot; SLOTS],
    /// Relaxed: as for `Slot::released`, since it grows before a new slot's thread starts.
    width: AtomicUsize,
    /// Relaxed: where the search for a slot goes on.
    cursor: AtomicUsize,
    /// The number of threads in uninstrumented code, plus other sources of unseen synchronisation.
    inside: AtomicU32,
    /// What uninstrumented code may have released before it ended. Relaxed: `publications` publishes it.
    published: [AtomicU32; SLOTS],
    /// Each slot's epoch when memory was last allocated unseen, which such code may do. Relaxed: likewise.
    current_when_allocated: [AtomicU32; SLOTS],
    publications: AtomicU64,
    /// Epochs before these count as happening before every later access. Relaxed: as for `Slot::released`.
    before_all: [AtomicU32; SLOTS],
}

#[cfg(test)]
impl Default for Slots {
    fn default() -> Self {
        let zeros = || core::array::from_fn(|_| AtomicU32::new(0));
        let (width, cursor, inside, publications) = Default::default();
        let slots = core::array::from_fn(|_| Slot::default());
        Self {
            slots,
            width,
            cursor,
            inside,
            published: zeros(),
            current_when_allocated: zeros(),
            publications,
            before_all: zeros(),
        }
    }
}

/// The load spares the cache line a write. Relaxed: each table says what publishes it.
fn raise(entry: &AtomicU32, epoch: u32) {
    if entry.load(Relaxed) < epoch {
        entry.fetch_max(epoch, Relaxed);
    }
}

impl Slots {
    fn used(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.slots.iter().enumerate().take(self.width.load(Relaxed))
    }

    /// Claims a slot for a new thread. Reusing a slot orders the new thread after the slot's earlier ones. So
    /// the first `fresh` threads get new slots, and later ones prefer a slot whose last thread `parent` has
    /// seen end.
    pub fn claim(&self, parent: Option<&Clock>, fresh: usize, most: usize) -> Option<usize> {
        let width = self.width.load(Relaxed);
        let first = self.cursor.load(Relaxed);
        let old = || (0..width).map(|offset| (first + offset) % width).filter(|&slot| !self.is_spent(slot));
        let is_known = |&slot: &usize| {
            width >= fresh && parent.is_some_and(|parent| parent.of(slot) >= self.finished(slot))
        };
        // Acquire: pairs with `give_back`. The load before it is only a hint.
        let take = |&slot: &usize| {
            !self.slots[slot].is_taken.load(Relaxed) && !self.slots[slot].is_taken.swap(true, Acquire)
        };
        let slot = old().filter(is_known).chain(width..most.min(SLOTS)).chain(old()).find(take)?;
        self.width.fetch_max(slot + 1, Relaxed);
        self.cursor.store(slot + 1, Relaxed);
        Some(slot)
    }

    pub fn give_back(&self, slot: usize) {
        // Release: pairs with `claim`.
        self.slots[slot].is_taken.store(false, Release);
    }

    fn is_spent(&self, slot: usize) -> bool {
        self.epoch(slot) > LAST_EPOCH / 2
    }

    #[inline(always)]
    pub fn epoch(&self, slot: usize) -> u32 {
        self.slots[slot % SLOTS].epoch.load(Relaxed)
    }

    /// Ends the slot's epoch, and returns the first one that a clock must not cover. The last epoch never
    /// ends, so a clock that covers it also covers all later accesses.
    #[inline(always)]
    pub fn advance(&self, slot: usize, releases: bool) -> u32 {
        let next = self.epoch(slot) + 1;
        let slot = &self.slots[slot % SLOTS];
        slot.epoch.store(next.min(LAST_EPOCH), Relaxed);
        let is_inside = slot.is_inside.load(Relaxed);
        if releases || is_inside {
            slot.released.store(next + u32::from(is_inside), Relaxed);
        }
        next
    }

    pub fn set_parent(&self, slot: usize, parent: usize) {
        self.slots[slot].parent.store(parent, Relaxed);
    }

    pub fn are_siblings(&self, slots: [usize; 2]) -> bool {
        let [first, second] = slots.map(|slot| self.slots[slot % SLOTS].parent.load(Relaxed));
        first == second
    }

    pub fn finish(&self, slot: usize) {
        self.slots[slot].finished.store(self.epoch(slot) + 1, Relaxed);
    }

    #[inline(always)]
    pub fn finished(&self, slot: usize) -> u32 {
        self.slots[slot % SLOTS].finished.load(Relaxed)
    }

    #[inline(always)]
    pub fn is_inside(&self, slot: usize) -> bool {
        self.slots[slot % SLOTS].is_inside.load(Relaxed)
    }

    /// The slot's thread goes into uninstrumented code, which may release all that it has done and will do
    /// until it is back. A signal handler may call this whatever it interrupted.
    pub fn enter(&self, slot: usize) {
        let own = &self.slots[slot % SLOTS];
        own.released.store(self.epoch(slot) + 1, Relaxed);
        if !own.is_inside.load(Relaxed) {
            self.begin_unseen_sync();
            if own.is_inside.swap(true, Relaxed) {
                self.end_unseen_sync();
            }
        }
        // Release: a relaxed store in there may carry what an earlier fence released.
        fence(Release);
    }

    /// The thread is back, and may have acquired anything. Returns what `advance` does.
    pub fn leave(&self, slot: usize, known: &mut Clock) -> u32 {
        // Acquire: a relaxed load in there may count for a later fence.
        fence(Acquire);
        // This comes first, so that a signal handler which interrupts here registers itself again.
        self.slots[slot % SLOTS].is_inside.store(false, Relaxed);
        let next = self.advance(slot, true);
        self.end_unseen_sync();
        self.acquire_released(known);
        next
    }

    /// From now on something unseen may pass any release on to any acquire.
    pub fn begin_unseen_sync(&self) {
        // Relaxed: as for `Slot::released`.
        self.inside.fetch_add(1, Relaxed);
    }

    pub fn end_unseen_sync(&self) {
        self.publish();
        // Release: whoever no longer counts this source finds what it published.
        self.inside.fetch_sub(1, Release);
    }

    /// Lets every later acquire have all that has been released.
    pub fn publish(&self) {
        self.used().for_each(|(index, slot)| raise(&self.published[index], slot.released.load(Relaxed)));
        self.note_unseen_allocation();
        // AcqRel: publishes our entries, and passes on those of others that we found high enough.
        self.publications.fetch_add(1, AcqRel);
    }

    pub fn note_unseen_allocation(&self) {
        self.used()
            .for_each(|(index, slot)| raise(&self.current_when_allocated[index], slot.epoch.load(Relaxed)));
    }

    pub fn acquire_released(&self, clock: &mut Clock) {
        // Acquire: uninstrumented code may call back with what it loaded, ordered by the dependency alone.
        fence(Acquire);
        self.used().for_each(|(index, slot)| clock.raise(index, slot.released.load(Relaxed)));
    }

    /// What any acquire may get from uninstrumented code. `seen` counts the publications that `clock` has.
    #[inline(always)]
    pub fn acquire_uninstrumented(&self, clock: &mut Clock, seen: &mut u64) {
        // Acquire: pairs with `end_unseen_sync`.
        if self.inside.load(Acquire) != 0 {
            return self.acquire_released(clock);
        }
        // Acquire: pairs with `publish`.
        let publications = self.publications.load(Acquire);
        if core::mem::replace(seen, publications) != publications {
            self.used().for_each(|(index, _)| clock.raise(index, self.published[index].load(Relaxed)));
        }
    }

    /// Another thread has learned of the slot's epochs before `epoch`, by no release, and may pass that on.
    pub fn note_learned(&self, slot: usize, epoch: u32) {
        // The slot's own stores are never lower, since they lie past its current epoch.
        self.slots[slot % SLOTS].released.fetch_max(epoch, Relaxed);
    }

    /// Orders the slot's epochs before `epoch` before whatever any thread does from now on.
    pub fn order_before_all(&self, slot: usize, epoch: u32) {
        raise(&self.before_all[slot % SLOTS], epoch);
    }

    /// Does the same for all that every thread has done so far.
    pub fn fence_all_threads(&self) {
        self.used().for_each(|(index, _)| self.order_before_all(index, self.epoch(index) + 1));
    }

    /// The clocks do not hold this order, so a proof must ask for it.
    pub fn is_before_all(&self, slot: usize, epoch: u32) -> bool {
        epoch < self.before_all[slot % SLOTS].load(Relaxed)
    }

    pub fn has_released(&self, slot: usize, epoch: u32) -> bool {
        epoch < self.slots[slot % SLOTS].released.load(Relaxed)
    }

    /// Whether memory may have been allocated unseen since that epoch began.
    pub fn may_have_allocated_since(&self, slot: usize, epoch: u32) -> bool {
        // Acquire: pairs with `end_unseen_sync`.
        self.inside.load(Acquire) != 0 || epoch <= self.current_when_allocated[slot % SLOTS].load(Relaxed)
    }

    /// For the only thread after a fork, which comes after all that the others did.
    pub fn inherit_all(&self, own: Option<usize>) {
        for (index, slot) in self.used().filter(|&(index, _)| Some(index) != own) {
            if slot.is_inside.swap(false, Relaxed) {
                self.inside.fetch_sub(1, Relaxed);
            }
            self.advance(index, true);
            self.give_back(index);
        }
    }
}
