//! Spreads addresses over the entries of a table.

/// 2^64 over the golden ratio.
pub const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A hash of so many bits. Those are the top of the product, where every bit of `word` counts.
#[inline(always)]
pub fn short(word: usize, bits: u32) -> usize {
    ((word as u64).wrapping_mul(SCATTER) >> (u64::BITS - bits)) as usize
}
