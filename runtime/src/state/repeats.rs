//! Tells a loop that keeps making one access to one word from all that is new.
//!
//! Remembering an access costs far more than checking it. Once a test has had its fill, such repeats are all
//! checked, and ever fewer of them are remembered. A wrong answer here can only lose a report.

use core::cell::Cell;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::data::hash;
use crate::data::shadow_value::WORD;

/// The threads of a test have so many accesses remembered before any counts as a repeat. With each further
/// so many, the sample halves.
const ACCESSES_OF_A_LONG_TEST: u32 = 200_000;
const LARGEST_SAMPLE_ONE_IN: u32 = 16;
const MOST_HALVINGS: u32 = 5;
/// A thread adds to its test's count in steps of so many.
pub const BATCH: u32 = 1024;
/// The executions that are new. It is also the mask of an entry's count.
const FIRST_TIMES: u16 = 7;
const ENTRIES: usize = 1 << 14;

/// For each test. Relaxed: it only decides what is remembered.
static ACCESSES: [AtomicU32; 256] = [const { AtomicU32::new(0) }; 256];

/// Belongs to one thread. What an earlier thread of the same test has left in it still counts.
pub struct Repeats {
    test: Cell<u32>,
    /// One less than the number of repeats for which one is remembered. So it is 0 in a short test.
    passed_over: Cell<u32>,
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
        self.passed_over
            .set(halvings.map_or(0, |times| (LARGEST_SAMPLE_ONE_IN << times.min(MOST_HALVINGS)) - 1));
    }

    #[inline(always)]
    pub fn is_in_long_test(&self) -> bool {
        self.passed_over.get() != 0
    }

    /// Counts an access, and says whether it is a repeat that is not to be remembered. `luck` is a random number.
    #[inline(always)]
    pub fn passes_over(&self, place: impl FnOnce() -> usize, address: usize, luck: u32) -> bool {
        if luck & self.passed_over.get() == 0 {
            return false;
        }
        let place = place() ^ self.test.get() as usize;
        // Neighbouring words get neighbouring entries, which the cache likes.
        let hash = hash::short(place, 27).wrapping_add(address / WORD);
        let name = ((hash / ENTRIES) << FIRST_TIMES.count_ones()) as u16;
        self.entries[hash % ENTRIES].get() == name | FIRST_TIMES || self.count(hash, name, luck)
    }

    /// Each access has two places, so that two which want the same one settle down.
    #[inline(never)]
    fn count(&self, hash: usize, name: u16, luck: u32) -> bool {
        let places = [hash, hash + usize::from(name) + 1].map(|index| &self.entries[index % ENTRIES]);
        let Some(entry) = places.iter().find(|entry| entry.get() ^ name <= FIRST_TIMES) else {
            places[luck.count_ones() as usize % 2].set(name);
            return false;
        };
        let is_repeat = entry.get() == name | FIRST_TIMES;
        entry.set(entry.get() + u16::from(!is_repeat));
        is_repeat
    }
}
