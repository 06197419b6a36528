//! The clocks that atomic variables share once the table of objects has used up its memory.
//!
//! An acquire then also gets what was released to other variables, which only adds edges. A variable's own
//! bucket is locked around each use, and that orders its release before its acquire. So all is `Relaxed`.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicUsize};

use super::clock::Clock;
use crate::data::hash;
use crate::data::shadow_value::SLOTS;

const CLOCKS: usize = 256;
/// Variables this close share a clock, so that a walk through an array stays in the cache.
const NEIGHBOURHOOD_BYTES: usize = 64;

struct SharedClock {
    width: AtomicUsize,
    epochs: [AtomicU32; SLOTS],
}

/// Zeros are empty clocks.
pub struct Overflow([SharedClock; CLOCKS]);

impl Overflow {
    fn clock(&self, address: usize) -> &SharedClock {
        &self.0[hash::short(address / NEIGHBOURHOOD_BYTES, CLOCKS.ilog2())]
    }

    #[cfg(test)]
    pub fn clear(&self) {
        for SharedClock { width, epochs } in &self.0 {
            epochs[..width.swap(0, Relaxed)].iter().for_each(|epoch| epoch.store(0, Relaxed));
        }
    }

    #[cold]
    pub fn release(&self, address: usize, released: &Clock) {
        let SharedClock { width, epochs } = self.clock(address);
        if width.load(Relaxed) < released.epochs().len() {
            width.fetch_max(released.epochs().len(), Relaxed);
        }
        for (entry, &epoch) in epochs.iter().zip(released.epochs()) {
            if entry.load(Relaxed) < epoch {
                entry.fetch_max(epoch, Relaxed);
            }
        }
    }

    #[cold]
    pub fn acquire(&self, address: usize, clock: &mut Clock) {
        let SharedClock { width, epochs } = self.clock(address);
        let used = epochs.iter().take(width.load(Relaxed));
        for (slot, epoch) in used.map(|epoch| epoch.load(Relaxed)).enumerate() {
            if clock.of(slot) < epoch {
                clock.raise(slot, epoch);
            }
        }
    }
}
