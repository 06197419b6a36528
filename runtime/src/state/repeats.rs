//! Recognises a loop that keeps making the same access to the same word.
//!
//! Remembering an access costs far more than checking it. Once a test has made many accesses, such repeats
//! are all checked, and ever fewer of them are remembered. A wrong answer here can only lose a report.

use core::cell::Cell;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::data::hash;
use crate::data::shadow_value::WORD;

/// No access counts as a repeat until the test has made this many. The share of repeats that are remembered
/// then halves each time it makes this many more.
const ACCESSES_OF_A_LONG_TEST: u32 = 200_000;
const LARGEST_SAMPLE_ONE_IN: u32 = 16;
const MOST_HALVINGS: u32 = 5;
/// A thread adds to its test's count in batches of this size.
pub const BATCH: u32 = 1024;
/// An access is not a repeat the first this many times. The number is also the mask of an entry's count.
const FIRST_TIMES: u16 = 7;
const ENTRIES: usize = 1 << 14;

/// For each test. Relaxed: it only decides what is remembered.
static ACCESSES: [AtomicU32; 256] = [const { AtomicU32::new(0) }; 256];

/// One thread owns this table. What an earlier thread of the same test has left in it still counts.
pub struct Repeats {
    test: Cell<u32>,
    /// One repeat in `skip_mask + 1` is remembered. The mask is 0 in a short test.
    skip_mask: Cell<u32>,
    random: Cell<u32>,
    /// Part of a hash, and a count.
    entries: [Cell<u16>; ENTRIES],
}

impl Repeats {
    fn accesses(&self) -> &'static AtomicU32 {
        &ACCESSES[self.test.get() as usize % ACCESSES.len()]
    }

    pub fn begin(&self, test: u32, is_first_thread: bool) {
        self.test.set(test);
        if is_first_thread {
            self.accesses().store(0, Relaxed);
        }
        self.adapt_to(self.accesses().load(Relaxed));
    }

    #[cold]
    pub fn note_batch(&self) {
        self.adapt_to(self.accesses().fetch_add(BATCH, Relaxed));
    }

    fn adapt_to(&self, accesses: u32) {
        let halvings = (accesses / ACCESSES_OF_A_LONG_TEST).checked_sub(1);
        self.skip_mask
            .set(halvings.map_or(0, |times| (LARGEST_SAMPLE_ONE_IN << times.min(MOST_HALVINGS)) - 1));
    }

    #[inline(always)]
    pub fn is_in_long_test(&self) -> bool {
        self.skip_mask.get() != 0
    }

    /// Sixteen bits that are random enough to choose a sample, and cost one multiplication.
    #[inline(always)]
    pub fn random(&self) -> u32 {
        self.random.set(self.random.get().wrapping_mul(747_796_405).wrapping_add(2_891_336_453));
        self.random.get() >> 16
    }

    /// Counts an access, and says whether it is a repeat that is not to be remembered. `random` picks the
    /// sample.
    #[inline(always)]
    pub fn skips(&self, place: impl FnOnce() -> usize, address: usize, random: u32) -> bool {
        if random & self.skip_mask.get() == 0 {
            return false;
        }
        let place = place() ^ self.test.get() as usize;
        // Neighbouring words get neighbouring entries, which saves cache misses.
        let hash = hash::short(place, 27).wrapping_add(address / WORD);
        let name = ((hash / ENTRIES) << FIRST_TIMES.count_ones()) as u16;
        self.entries[hash % ENTRIES].get() == name | FIRST_TIMES || self.count(hash, name, random)
    }

    /// Each access has two candidate entries, so that two accesses which collide stop evicting each other.
    #[inline(never)]
    fn count(&self, hash: usize, name: u16, random: u32) -> bool {
        let places = [hash, hash + usize::from(name) + 1].map(|index| &self.entries[index % ENTRIES]);
        let Some(entry) = places.iter().find(|entry| entry.get() ^ name <= FIRST_TIMES) else {
            places[random.count_ones() as usize % 2].set(name);
            return false;
        };
        let is_repeat = entry.get() == name | FIRST_TIMES;
        entry.set(entry.get() + u16::from(!is_repeat));
        is_repeat
    }
}
