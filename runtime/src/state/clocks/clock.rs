//! A vector clock: for each slot, the first epoch that is not known to be in the past.

use crate::data::shadow_value::SLOTS;
use crate::platform;

/// Zeros are an empty clock. Entries from `width` on are zero.
#[repr(C)]
pub struct Clock {
    width: usize,
    /// Grows whenever the clock may have.
    version: u64,
    epochs: [u32; SLOTS],
}

/// Raises each entry of `clock` to that of `other`, as far as both reach.
#[inline(always)]
pub fn join(clock: &mut [u32], other: &[u32]) {
    const NARROW: usize = 16;
    match other.len() {
        ..=NARROW => raise_each(clock, other),
        _ => join_wide(clock, other),
    }
}

#[inline(never)]
fn join_wide(clock: &mut [u32], other: &[u32]) {
    platform::with_vector_maximum(|| raise_each(clock, other));
}

#[inline(always)]
fn raise_each(clock: &mut [u32], other: &[u32]) {
    // Epochs fit in 31 bits, and baseline x86-64 compares only signed vectors.
    clock.iter_mut().zip(other).for_each(|(own, &theirs)| *own = (*own as i32).max(theirs as i32) as u32);
}

impl Clock {
    #[inline(always)]
    pub fn of(&self, slot: usize) -> u32 {
        self.epochs[slot % SLOTS]
    }

    /// # Safety
    /// `this` is valid, and no other thread writes it.
    #[inline(always)]
    pub unsafe fn read(this: *const Self, slot: usize) -> u32 {
        // SAFETY: by the contract.
        unsafe { (*this).epochs[slot % SLOTS] }
    }

    #[inline(always)]
    pub fn epochs(&self) -> &[u32] {
        &self.epochs[..self.width.min(SLOTS)]
    }

    #[inline(always)]
    pub fn join(&mut self, other: &[u32]) {
        self.version += 1;
        self.width = self.width.max(other.len());
        join(&mut self.epochs, other);
    }

    #[inline(always)]
    pub fn raise(&mut self, slot: usize, epoch: u32) {
        self.version += 1;
        self.width = self.width.max(slot + 1);
        self.epochs[slot % SLOTS] = self.of(slot).max(epoch);
    }

    #[inline(always)]
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn clear(&mut self) {
        self.epochs[..self.width.min(SLOTS)].fill(0);
        self.width = 0;
    }
}
