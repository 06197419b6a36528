//! The sites that have run, and how often each thread has run them.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicUsize};

use super::clocks::{LANES, ThreadClocks};
use crate::data::zeroed::Zeroed;
use crate::detect::witness;
use crate::state::access::Access;

const SITES: usize = 1 << 16;
const PROBES: usize = 4;
const COUNT_BITS: u32 = 24;
pub const MOST_COUNTED: u32 = (1 << COUNT_BITS) - 1;

struct Site {
    key: AtomicU32,
    target: AtomicU16,
    /// Its place in `COUNTS`. Sites that run together get neighbouring ones, and so share cache lines.
    counter: AtomicU16,
    pc: AtomicUsize,
}

// SAFETY: atomics.
static TABLE: Zeroed<[Site; SITES]> = unsafe { Zeroed::new() };
/// A count, under the generation of the lane's thread that it belongs to.
// SAFETY: atomics.
static COUNTS: Zeroed<[[AtomicU32; SITES]; LANES]> = unsafe { Zeroed::new() };
static COUNTERS_HANDED_OUT: AtomicU16 = AtomicU16::new(0);

#[inline(always)]
fn places(key: u32) -> impl Iterator<Item = usize> {
    (0..PROBES).map(move |probe| ((key >> 16) as usize + probe) % SITES)
}

#[inline(always)]
fn find(key: u32) -> Option<usize> {
    places(key).find(|&index| TABLE[index].key.load(Relaxed) == key)
}

#[cold]
fn insert(access: &Access, key: u32) -> usize {
    let unwanted = || places(key).filter(|&index| TABLE[index].target.load(Relaxed) == 0);
    let index = places(key).find(|&index| TABLE[index].key.load(Relaxed) == 0);
    let index = index.or_else(|| unwanted().nth(key as usize / 2 % PROBES)).unwrap_or((key >> 16) as usize);
    let site = &TABLE[index];
    site.target
        .store(witness::first_target(access.session, key).map_or(0, |first| first as u16 + 1), Relaxed);
    site.counter.store(COUNTERS_HANDED_OUT.fetch_add(1, Relaxed), Relaxed);
    site.pc.store(access.caller.pc, Relaxed);
    site.key.store(key, Relaxed);
    index
}

/// Counts an execution. Returns its number, and one more than the site's first target or 0.
#[inline(always)]
pub fn count(access: &Access, key: u32, clocks: &ThreadClocks) -> (u32, u16) {
    let index = find(key).unwrap_or_else(|| insert(access, key));
    let counter = &COUNTS[clocks.lane()][usize::from(TABLE[index].counter.load(Relaxed))];
    let generation = u32::from(clocks.generation.get()) << COUNT_BITS;
    let occurrence = match counter.load(Relaxed) ^ generation {
        MOST_COUNTED => MOST_COUNTED / 2,
        so_far @ ..MOST_COUNTED => so_far + 1,
        _ => 1,
    };
    counter.store(generation | occurrence, Relaxed);
    (occurrence, TABLE[index].target.load(Relaxed))
}

/// The site's return address, or 0 if it has been pushed out.
pub fn pc(key: u32) -> usize {
    find(key).map_or(0, |index| TABLE[index].pc.load(Relaxed))
}
