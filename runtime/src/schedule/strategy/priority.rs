//! Priorities. The ready thread with the highest one runs.

use crate::data::random::Random;

/// Random priorities lie above this, and lowered ones below it.
const LOWEST_RANDOM: u64 = 1 << 32;

pub fn random(random: &mut Random) -> u64 {
    LOWEST_RANDOM + u64::from(random.below(u32::MAX))
}

/// Hands out priorities that are lower than all before them.
#[derive(Default)]
pub struct Lowering(u64);

impl Lowering {
    pub fn next(&mut self) -> u64 {
        self.0 += 1;
        LOWEST_RANDOM.saturating_sub(self.0)
    }
}
