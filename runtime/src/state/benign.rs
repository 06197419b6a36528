//! Memory on which the program has said that races are intended.
//!
//! These tables can only silence a report, and publish nothing, so all accesses are `Relaxed`.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::data::span::Span;
use crate::data::zeroed::Zeroed;

// SAFETY: atomics.
static RANGES: Zeroed<[[AtomicUsize; 2]; 1024]> = unsafe { Zeroed::new() };
static RANGE_COUNT: AtomicUsize = AtomicUsize::new(0);
// SAFETY: atomics.
static WRITTEN_WORDS: Zeroed<[AtomicUsize; 512]> = unsafe { Zeroed::new() };

/// From now on no race on `span` is reported. The oldest ranges make way when the table is full.
pub fn add_range(span: Span) {
    if !ranges().any(|known| known == (span.address, span.size)) {
        let [address, size] = &RANGES[RANGE_COUNT.fetch_add(1, Relaxed) % RANGES.len()];
        address.store(span.address, Relaxed);
        size.store(span.size, Relaxed);
    }
}

/// Memory that is freed may be used for something else.
pub fn forget_ranges_in(block: &Span) {
    for [address, size] in RANGES.iter().take(RANGE_COUNT.load(Relaxed)) {
        if address.load(Relaxed).wrapping_sub(block.address) < block.size {
            size.store(0, Relaxed);
        }
    }
}

#[inline(always)]
pub fn has_ranges() -> bool {
    RANGE_COUNT.load(Relaxed) != 0
}

fn ranges() -> impl Iterator<Item = (usize, usize)> {
    RANGES
        .iter()
        .take(RANGE_COUNT.load(Relaxed))
        .map(|[address, size]| (address.load(Relaxed), size.load(Relaxed)))
}

pub fn covers(span: &Span) -> bool {
    ranges().any(|(address, size)| Span { address, size, ..*span }.overlaps(span))
}

/// Notes a write that was made with detection off. It may pass its hook just before a watchpoint is
/// set and land just after, and must not then be taken for a writer of unknown origin.
pub fn note_write(span: &Span) {
    for word in words(span).take(WRITTEN_WORDS.len()) {
        let entry = &WRITTEN_WORDS[word % WRITTEN_WORDS.len()];
        if entry.load(Relaxed) != word {
            entry.store(word, Relaxed);
        }
    }
}

pub fn was_written(span: &Span) -> bool {
    words(span).any(|word| WRITTEN_WORDS[word % WRITTEN_WORDS.len()].load(Relaxed) == word)
}

fn words(span: &Span) -> impl Iterator<Item = usize> {
    span.address / 8..span.address.saturating_add(span.size).div_ceil(8)
}
