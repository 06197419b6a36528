//! The random pauses that vary the schedule of a run.

use kcsan_runtime::wire::Plan;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};

const PAUSE_BUDGET_US: u32 = 10_000;

/// The default leaves the schedule alone.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Stress {
    seed: u64,
    /// The level is 0 for no pauses, 1 by default, and higher under `--stress`.
    level: u32,
}

impl Stress {
    pub(crate) fn new(seed: u64, level: u32) -> Self {
        Self { seed, level }
    }

    /// Fills in the pauses, and chooses whether to pin the run to one processor.
    pub(crate) fn apply(self, plan: &mut Plan) -> Option<usize> {
        if self.level == 0 {
            return None;
        }
        let mut random = StdRng::seed_from_u64(self.seed);
        let mut one_of = |choices: [u32; 3]| choices[random.random_range(0..choices.len())];
        plan.seed = self.seed;
        plan.pause_chance = one_of([16, 64, 128]);
        plan.pause_us = one_of([100, 300, 1000]).saturating_mul(self.level);
        plan.start_pause_us = one_of([200, 1000, 3000]).saturating_mul(self.level);
        if one_of([0, 0, 1]) == 1 {
            // The pause is long enough for another thread to start and to pass the same check.
            (plan.pause_only_checks, plan.pause_chance, plan.pause_us) = (1, 128, 4000 * self.level);
            plan.start_pause_us = plan.start_pause_us / 8 * one_of([0, 0, 1]);
        }
        plan.pause_budget_us = PAUSE_BUDGET_US.saturating_mul(self.level).saturating_mul(self.level);
        random.random_ratio(1, 6).then(|| random.random::<u32>() as usize)
    }
}
