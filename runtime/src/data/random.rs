//! Random numbers, good enough for sampling and pauses.

use super::hash::SCATTER;

#[derive(Clone, Copy)]
pub struct Random(u64);

fn mix(word: u64) -> u64 {
    (word ^ (word >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

impl Random {
    pub fn new<const N: usize>(seeds: [u64; N]) -> Self {
        Self(seeds.into_iter().fold(0, |state, seed| mix(state ^ seed)))
    }

    /// A number below `bound`, or 0 if that is 0.
    pub fn below(&mut self, bound: u32) -> u32 {
        self.0 = self.0.wrapping_add(SCATTER);
        (((mix(mix(self.0)) >> 32) * u64::from(bound)) >> 32) as u32
    }
}
