//! Counts how often the same thing has been seen, so that each is logged a few times at most.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::data::hash::SCATTER;
use crate::data::zeroed::Zeroed;

/// These occurrences are logged. A later one may be easier to witness or to prove than the first.
const NOTABLE: [u32; 3] = [0, 3, 40];

/// A hash, with the number of occurrences in its low byte. Relaxed: a lost update costs one more record.
// SAFETY: atomics.
static SEEN: Zeroed<[AtomicU32; 1 << 18]> = unsafe { Zeroed::new() };

#[derive(Clone, Copy)]
pub enum Class {
    Unordered,
    Ordered,
    Outlived,
    AtomicSite,
}

/// Returns the number of occurrences before this one, up to a limit.
#[inline(always)]
pub fn count(class: Class, first: u32, second: u32) -> u32 {
    let hash = (u64::from(first) << 32 | u64::from(second)).wrapping_mul(SCATTER) ^ class as u64;
    let hash = (hash ^ hash >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    let (entry, name) = (&SEEN[(hash >> 46) as usize], (hash >> 14) as u32 & !0xff);
    let occurrences = Some(entry.load(Relaxed) ^ name).filter(|&count| count <= 0xff).unwrap_or(0);
    if occurrences <= NOTABLE[2] {
        entry.store(name | (occurrences + 1), Relaxed);
    }
    occurrences
}

#[inline(always)]
pub fn is_notable(class: Class, first: u32, second: u32) -> bool {
    NOTABLE.contains(&count(class, first, second))
}
