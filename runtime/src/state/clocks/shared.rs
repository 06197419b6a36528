//! The clocks that all threads share.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::clock;
use super::objects::{Memory, Objects};
use super::overflow::Overflow;
use super::slots::Slots;
use crate::data::arena::Arena;

/// A variable that is first written with `Relaxed`, as counters and flags in large arrays are, has a budget of its
/// own, which is this many times smaller.
const RELAXED_SHARE: usize = 24;

/// Zeroed, they have no thread and no memory.
pub struct SharedClocks {
    pub slots: Slots,
    pub(super) objects: Objects,
    pub(super) overflow: Overflow,
    pub arena: Arena,
    /// What objects have taken of the arena, and how much those of atomics may. Relaxed: see `Memory`.
    object_bytes: AtomicUsize,
    relaxed_bytes: AtomicUsize,
    atomics_budget: AtomicUsize,
}

impl SharedClocks {
    /// From now on, atomics get objects of their own until that takes so many bytes.
    pub fn allow_atomics(&self, bytes: usize) {
        self.object_bytes.store(0, Relaxed);
        self.relaxed_bytes.store(0, Relaxed);
        self.atomics_budget.store(bytes, Relaxed);
    }

    pub fn has_overflowed(&self) -> bool {
        self.objects.has_overflowed.load(Relaxed)
    }

    #[inline(always)]
    pub(super) fn memory(&self) -> Memory<'_> {
        Memory { arena: &self.arena, taken: &self.object_bytes, limit: usize::MAX }
    }

    #[inline(always)]
    pub(super) fn memory_for_atomic(&self, is_relaxed: bool) -> Memory<'_> {
        let limit = self.atomics_budget.load(Relaxed);
        match is_relaxed {
            true => Memory { taken: &self.relaxed_bytes, limit: limit / RELAXED_SHARE, ..self.memory() },
            false => Memory { limit, ..self.memory() },
        }
    }

    /// What an acquire of the range would get, unless a clock is wider than that.
    pub fn copy_of_object<const WIDTH: usize>(&self, address: usize, size: usize) -> Option<[u32; WIDTH]> {
        let (mut locked, mut copy, mut fits) = (self.objects.lock(address, size)?, [0; WIDTH], true);
        locked.each_overlapping(|object| {
            fits &= object.epochs().len() <= WIDTH;
            clock::join(&mut copy, object.epochs());
        });
        fits &= !locked.may_have_overflowed();
        locked.unlock(false);
        fits.then_some(copy)
    }

    /// The memory of an atomic variable has been handed out anew.
    pub fn forget_object(&self, address: usize, size: usize) {
        if let Some(mut locked) = self.objects.lock(address, size) {
            locked.each_overlapping(|object| object.vacate());
            locked.unlock(true);
        }
    }

    /// Whether an atomic write to the range is on record.
    pub fn has_been_written(&self, address: usize, size: usize) -> bool {
        let Some(mut locked) = self.objects.lock(address, size) else { return false };
        let mut is_written = false;
        locked.each_overlapping(|object| {
            is_written |= object.last_write.epoch != 0 || object.epochs().iter().any(|&epoch| epoch != 0);
        });
        locked.unlock(false);
        is_written
    }
}
