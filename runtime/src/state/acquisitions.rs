//! The locks that a slot's threads hold and have lately held, so that a report can name those of an old access.
//!
//! Only the slot's thread writes them. They only describe a race, so all is `Relaxed`, and may be torn.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicUsize};

use crate::wire::Operation;

const MOST_HELD: usize = 8;
const MOST_RELEASED: usize = 64;

#[derive(Clone, Copy)]
pub struct Acquisition {
    pub address: usize,
    /// The number of its site, or 0.
    pub site: u32,
    pub operation: Operation,
    /// The first epoch in which it is held.
    pub from: u32,
}

struct Entry {
    address: AtomicUsize,
    site: AtomicU32,
    operation: AtomicU32,
    from: AtomicU32,
    /// The first epoch in which it is no longer held.
    until: AtomicU32,
}

impl Entry {
    fn get(&self) -> Acquisition {
        Acquisition {
            address: self.address.load(Relaxed),
            site: self.site.load(Relaxed),
            operation: Operation(self.operation.load(Relaxed)),
            from: self.from.load(Relaxed),
        }
    }

    fn set(&self, acquisition: Acquisition, until: u32) {
        self.address.store(acquisition.address, Relaxed);
        self.site.store(acquisition.site, Relaxed);
        self.operation.store(acquisition.operation.0, Relaxed);
        self.from.store(acquisition.from, Relaxed);
        self.until.store(until, Relaxed);
    }
}

/// Zeros are an empty history.
pub struct Acquisitions {
    held_count: AtomicUsize,
    released_count: AtomicUsize,
    /// A lock that was held before this epoch may have been forgotten.
    complete_from: AtomicU32,
    held: [Entry; MOST_HELD],
    released: [Entry; MOST_RELEASED],
}

impl Acquisitions {
    #[inline(always)]
    fn held(&self) -> &[Entry] {
        &self.held[..self.held_count.load(Relaxed).min(MOST_HELD)]
    }

    pub fn acquire(&self, new: Acquisition) {
        // A loop that waits for the address makes the same attempt again and again.
        let is_same = |old: Acquisition| {
            (old.address, old.site, old.operation) == (new.address, new.site, new.operation)
        };
        if self.held().iter().any(|entry| is_same(entry.get())) {
            return;
        }
        self.release(new.address, new.from);
        if self.held().len() == MOST_HELD {
            self.release(self.held[0].address.load(Relaxed), new.from);
            self.complete_from.store(u32::MAX, Relaxed);
        }
        let count = self.held().len();
        self.held[count % MOST_HELD].set(new, u32::MAX);
        self.held_count.store(count + 1, Relaxed);
    }

    #[inline(always)]
    pub fn release(&self, address: usize, until: u32) {
        if let Some(index) = self.held().iter().position(|entry| entry.address.load(Relaxed) == address) {
            self.retire(index, until);
        }
    }

    /// The thread has written an atomic, and did not look whether that took a lock.
    #[inline(always)]
    pub fn skip(&self, address: usize, epoch: u32) {
        self.complete_from.store(u32::MAX, Relaxed);
        self.release(address, epoch);
    }

    fn retire(&self, index: usize, until: u32) {
        let (held, count) = (self.held(), self.released_count.load(Relaxed));
        let oldest = &self.released[count % MOST_RELEASED];
        self.complete_from.store(self.complete_from.load(Relaxed).max(oldest.until.load(Relaxed)), Relaxed);
        oldest.set(held[index].get(), until);
        self.released_count.store(count.wrapping_add(1), Relaxed);
        held[index..].windows(2).for_each(|pair| pair[0].set(pair[1].get(), u32::MAX));
        self.held_count.store(held.len() - 1, Relaxed);
    }

    /// The slot passes to a new thread, which holds nothing.
    pub fn hand_over(&self, epoch: u32) {
        while !self.held().is_empty() {
            self.retire(0, epoch);
        }
        self.complete_from.store(self.complete_from.load(Relaxed).min(epoch), Relaxed);
    }

    pub fn is_complete_at(&self, epoch: u32) -> bool {
        epoch >= self.complete_from.load(Relaxed)
    }

    pub fn at(&self, epoch: u32) -> impl Iterator<Item = Acquisition> {
        let covers =
            move |entry: &&Entry| (entry.from.load(Relaxed)..entry.until.load(Relaxed)).contains(&epoch);
        self.released.iter().chain(self.held()).filter(covers).map(Entry::get)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_epoch_has_its_locks_until_they_are_said_to_be_forgotten() {
        // SAFETY: atomics.
        let history: Acquisitions = unsafe { core::mem::zeroed() };
        let take = |address, from| {
            history.acquire(Acquisition { address, site: 1, operation: Operation::NONE, from })
        };
        let at = |epoch| history.at(epoch).map(|held| held.address).collect::<Vec<_>>();
        take(8, 2);
        take(16, 3);
        history.release(16, 4);
        assert_eq!([at(1), at(2), at(3), at(4)], [vec![], vec![8], vec![16, 8], vec![8]]);
        assert!(history.is_complete_at(1));
        for epoch in 5..5 + MOST_RELEASED as u32 {
            take(24, epoch);
            history.release(24, epoch + 1);
        }
        assert_eq!((history.is_complete_at(3), history.is_complete_at(4), at(100)), (false, true, vec![8]));
        history.hand_over(101);
        assert_eq!((at(100), at(101)), (vec![8], vec![]));
    }
}
