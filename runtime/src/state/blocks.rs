//! The heap's blocks, so that a report can say which one was raced on.
//!
//! A block may take the entry of another, which then goes unnamed. The table only describes a race, so all is
//! `Relaxed`.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crate::data::shadow_value::ShadowValue;
use crate::data::zeroed::Zeroed;

struct Entry {
    start: AtomicUsize,
    size: AtomicUsize,
    allocated: AtomicU64,
    /// The stamp of its free, or 0.
    freed: AtomicU64,
}

// SAFETY: atomics.
static BY_START: Zeroed<[Entry; 1 << 14]> = unsafe { Zeroed::new() };
/// Until this is set, no page of the table is touched.
static IS_USED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
pub struct Block {
    pub start: usize,
    pub size: usize,
    /// The stamp of its allocation, with the site if that is known.
    pub allocated: ShadowValue,
}

/// Neighbours get neighbouring entries, so that few pages are touched. The heaps of threads are 64 MiB apart.
#[inline(always)]
fn entry(start: usize) -> &'static Entry {
    &BY_START[(start >> 5).wrapping_add((start >> 26).wrapping_mul(2531)) % BY_START.len()]
}

#[inline(always)]
pub fn note_allocation(block: Block) {
    if !IS_USED.load(Relaxed) {
        IS_USED.store(true, Relaxed);
    }
    let entry = entry(block.start);
    entry.start.store(block.start, Relaxed);
    entry.size.store(block.size, Relaxed);
    entry.allocated.store(block.allocated.0, Relaxed);
    entry.freed.store(0, Relaxed);
}

#[inline(always)]
pub fn note_free(start: usize, stamp: impl FnOnce() -> ShadowValue) {
    if IS_USED.load(Relaxed) && entry(start).start.load(Relaxed) == start {
        entry(start).freed.store(stamp().0.max(1), Relaxed);
    }
}

/// The live block that holds `address`, or else the one that was freed with the stamp `free`.
pub fn around(address: usize, free: Option<ShadowValue>) -> Option<Block> {
    let holding = || {
        let holds =
            |entry: &&Entry| address.wrapping_sub(entry.start.load(Relaxed)) < entry.size.load(Relaxed);
        BY_START.iter().take_while(|_| IS_USED.load(Relaxed)).filter(holds)
    };
    let freed_at = |stamp: u64| holding().filter(move |entry| entry.freed.load(Relaxed) == stamp);
    let found = freed_at(0).chain(free.into_iter().flat_map(|free| freed_at(free.0))).next()?;
    Some(Block {
        start: found.start.load(Relaxed),
        size: found.size.load(Relaxed),
        allocated: ShadowValue(found.allocated.load(Relaxed)),
    })
}
