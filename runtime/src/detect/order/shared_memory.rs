//! Shared mappings. Another process, another view of the same pages or a write to their file may pass any
//! release on to any acquire, for as long as one exists.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU32, AtomicUsize};

use super::uninstrumented;
use crate::state::thread_state::CLOCKS;

/// The start and the size of each mapping that we have seen made. A size is set after its start has been
/// claimed, and taken before that is cleared. SeqCst here and below: mapping is rare, so we keep it simple.
static MAPPINGS: [[AtomicUsize; 2]; 64] = [const { [const { AtomicUsize::new(0) }; 2] }; 64];
/// How many mappings have been begun, and how many of those have ended.
static BEGUN: AtomicU32 = AtomicU32::new(0);
static ENDED: AtomicU32 = AtomicU32::new(0);

/// `map` returns the address of the mapping, unless it fails.
pub fn map_shared(size: usize, map: impl FnOnce() -> Option<usize>) -> Option<usize> {
    BEGUN.fetch_add(1, SeqCst);
    CLOCKS.slots.begin_unseen_sync();
    let Some(address) = map() else {
        end();
        return None;
    };
    // A mapping that finds no room never ends.
    let entry = MAPPINGS.iter().find(|[start, _]| start.compare_exchange(0, address, SeqCst, SeqCst).is_ok());
    entry.inspect(|[_, bytes]| bytes.store(size, SeqCst));
    Some(address)
}

/// Ends the mappings that lay wholly in a range that has been unmapped.
pub fn unmap_shared(address: usize, size: usize) {
    for [start, bytes] in MAPPINGS.iter().filter(|_| BEGUN.load(SeqCst) != 0) {
        let (length, offset) = (bytes.load(SeqCst), start.load(SeqCst).wrapping_sub(address));
        if length != 0 && offset.saturating_add(length) <= size && bytes.swap(0, SeqCst) != 0 {
            start.store(0, SeqCst);
            end();
        }
    }
}

fn end() {
    CLOCKS.slots.end_unseen_sync();
    ENDED.fetch_add(1, SeqCst);
}

/// Whether `look` finds shared memory at a time when the clocks allow for none.
pub fn is_unaccounted(look: impl FnOnce() -> bool) -> bool {
    let ended = ENDED.load(SeqCst);
    let is_none_known = || BEGUN.load(SeqCst) == ended && !uninstrumented::has_lasting_unseen_sync();
    is_none_known() && look() && is_none_known()
}
