//! As PCT, but a thread drops below the others at a random site and not at a random point.
//!
//! A site that runs once gets as many chances as one in a hot loop. And a site may delay every thread that
//! comes to it, which lines up fifty threads as easily as two.

use super::interface::{Candidate, Strategy};
use super::priority::Lowering;
use crate::data::random::Random;
use crate::wire::schedule::Request;

struct Delay {
    site: u32,
    /// The number of the visit that is delayed, or `None` for all.
    chosen_visit: Option<u32>,
    visits: u32,
}

pub struct SiteDelay {
    delays: [Delay; 3],
    lowering: Lowering,
}

impl SiteDelay {
    pub fn new(mut random: Random, request: &Request) -> Self {
        let delay = |site| {
            let mut visit = 1;
            while random.below(3) == 0 {
                visit += 1 + random.below(visit);
            }
            Delay { site, chosen_visit: (random.below(2) == 0).then_some(visit), visits: 0 }
        };
        Self { delays: request.delayed_sites.map(delay), lowering: Lowering::default() }
    }
}

impl Strategy for SiteDelay {
    fn arrive(&mut self, thread: &mut Candidate, _: bool) -> bool {
        for delay in self.delays.iter_mut().filter(|delay| delay.site == thread.next.site) {
            delay.visits += 1;
            if delay.chosen_visit.is_none_or(|chosen| chosen == delay.visits) {
                thread.priority = self.lowering.next();
            }
        }
        true
    }

    fn give_way(&mut self, thread: &mut Candidate) {
        thread.priority = self.lowering.next();
    }
}
