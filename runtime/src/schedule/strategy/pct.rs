//! Probabilistic concurrency testing (Burckhardt, Kothari, Musuvathi and Nagarakatte, ASPLOS 2010).
//!
//! Threads have fixed random priorities. At a few random points, the running thread drops below all others.

use super::interface::{Candidate, Strategy};
use super::priority::Lowering;
use crate::data::random::Random;
use crate::wire::schedule::Request;

pub struct Pct {
    points: u32,
    /// Points are counted from 1, so 0 is no change.
    change_points: [u32; 3],
    lowering: Lowering,
}

impl Pct {
    pub fn new(mut random: Random, request: &Request) -> Self {
        let depth = [1, 1, 2, 2, 3][random.below(5) as usize];
        let point = |index| if index < depth { 1 + random.below(request.expected_points) } else { 0 };
        Self { points: 0, change_points: core::array::from_fn(point), lowering: Lowering::default() }
    }
}

impl Strategy for Pct {
    fn arrive(&mut self, thread: &mut Candidate, _: bool) -> bool {
        self.points += 1;
        if self.change_points.contains(&self.points) {
            self.give_way(thread);
        }
        true
    }

    fn give_way(&mut self, thread: &mut Candidate) {
        thread.priority = self.lowering.next();
    }
}
