//! Partial order sampling (Yuan, Yang and Gu, CAV 2018).
//!
//! Each pending step has a random priority, which is drawn anew when a step that conflicts with it is taken.
//! So unrelated steps do not use up a thread's chance of staying behind.

use super::interface::{Candidate, Strategy};
use super::priority;
use crate::data::random::Random;

pub struct Pos(pub Random);

impl Strategy for Pos {
    fn arrive(&mut self, thread: &mut Candidate, is_fresh: bool) -> bool {
        if !is_fresh {
            thread.priority = priority::random(&mut self.0);
        }
        true
    }

    fn give_way(&mut self, thread: &mut Candidate) {
        thread.priority = priority::random(&mut self.0);
    }

    fn note_conflict(&mut self, thread: &mut Candidate) {
        thread.priority = priority::random(&mut self.0);
    }
}
