//! Counts how often the same thing has been seen, so that each is logged a few times at most.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::data::hash::SCATTER;
use crate::data::zeroed::Zeroed;

/// These occurrences are logged. A later one may be easier to witness or to prove than the first.
const NOTABLE: [u32; 3] = [0, 3, 40];

/// The sizes of the tables, in bits. A thing goes into the first that has room for it, so that a small test touches
/// few pages. In the last it evicts another.
const TABLES: [u32; 5] = [10, 12, 14, 16, 18];

/// Each table starts at the index that is its size. An entry is a hash, with the number of occurrences in its low
/// byte. Relaxed: a lost update costs one more record.
// SAFETY: atomics.
static SEEN: Zeroed<[AtomicU32; 2 << TABLES[TABLES.len() - 1]]> = unsafe { Zeroed::new() };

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
    let name = (hash >> 14) as u32 & !0xff;
    let (mut entry, mut occurrences) = (&SEEN[0], 0);
    for bits in TABLES {
        entry = &SEEN[(1 << bits) + (hash >> (64 - bits)) as usize];
        let found = entry.load(Relaxed);
        if found == 0 || found & !0xff == name {
            occurrences = found & 0xff;
            break;
        }
    }
    if occurrences <= NOTABLE[2] {
        entry.store(name | (occurrences + 1), Relaxed);
    }
    occurrences
}

#[inline(always)]
pub fn is_notable(class: Class, first: u32, second: u32) -> bool {
    NOTABLE.contains(&count(class, first, second))
}
