//! A random walk: now and then, any ready thread may come next.

use super::interface::{Candidate, Ready, Strategy};
use crate::data::random::Random;
use crate::wire::schedule::Request;

/// A switch costs as much as a hundred steps, so a long test gets about this many choices at most.
const MOST_CHOICES: u32 = 2000;

pub struct RandomWalk {
    random: Random,
    chooses_one_in: u32,
}

impl RandomWalk {
    pub fn new(mut random: Random, request: &Request) -> Self {
        let chooses_one_in =
            [1, 1, 3, 10][random.below(4) as usize] * (1 + request.expected_points / MOST_CHOICES);
        Self { random, chooses_one_in }
    }
}

impl Strategy for RandomWalk {
    fn arrive(&mut self, _: &mut Candidate, is_fresh: bool) -> bool {
        !is_fresh && self.random.below(self.chooses_one_in) == 0
    }

    fn give_way(&mut self, _: &mut Candidate) {}

    fn pick(&mut self, ready: Ready<'_, '_>) -> Option<usize> {
        ready.max_by_key(|_| self.random.below(u32::MAX)).map(|(number, _)| number)
    }
}
