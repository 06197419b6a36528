//! How a search chooses the next thread. Each strategy finds some bugs far sooner than the others do.

mod interface;
mod pct;
mod pos;
mod priority;
mod random_walk;
mod site_delay;

pub use self::interface::{Candidate, PendingStep, Strategy};
use self::pct::Pct;
use self::pos::Pos;
use self::random_walk::RandomWalk;
use self::site_delay::SiteDelay;
use crate::data::random::Random;
use crate::wire::schedule::{self, Request};

enum AnyStrategy {
    RandomWalk(RandomWalk),
    Pos(Pos),
    Pct(Pct),
    SiteDelay(SiteDelay),
}

/// The random choices of one schedule. Each schedule draws its own odds, since no one setting suits all tests.
pub struct Search {
    strategy: AnyStrategy,
    pub random: Random,
    /// Otherwise a parent goes on after a spawn, so that its children all start level.
    pub preempts_at_spawn: bool,
    /// A load that may be stale is so once in this many times, and never if it is 0.
    pub stale_one_in: u32,
    pub spurious_failure_one_in: u32,
    pub delay_one_in: u32,
}

impl Search {
    /// `None` if the request has a script.
    pub fn new(request: &Request) -> Option<Self> {
        let mut random = Random::new([request.seed.into(), 1]);
        let own = Random::new([request.seed.into(), 2]);
        let strategy = match request.strategy {
            schedule::Strategy::RANDOM_WALK => AnyStrategy::RandomWalk(RandomWalk::new(own, request)),
            schedule::Strategy::POS => AnyStrategy::Pos(Pos(own)),
            schedule::Strategy::PCT => AnyStrategy::Pct(Pct::new(own, request)),
            schedule::Strategy::SITE_DELAY => AnyStrategy::SiteDelay(SiteDelay::new(own, request)),
            _ => return None,
        };
        let mut one_of = |odds: [u32; 4]| odds[random.below(4) as usize];
        Some(Self {
            strategy,
            preempts_at_spawn: one_of([0, 0, 1, 1]) == 1,
            stale_one_in: one_of([1, 2, 2, 8]),
            spurious_failure_one_in: one_of([0, 0, 4, 16]),
            delay_one_in: one_of([0, 2, 8, 32]),
            random,
        })
    }

    pub fn strategy(&mut self) -> &mut dyn Strategy {
        match &mut self.strategy {
            AnyStrategy::RandomWalk(strategy) => strategy,
            AnyStrategy::Pos(strategy) => strategy,
            AnyStrategy::Pct(strategy) => strategy,
            AnyStrategy::SiteDelay(strategy) => strategy,
        }
    }

    pub fn admit(&mut self, thread: &mut Candidate) {
        thread.priority = priority::random(&mut self.random);
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        times != 0 && self.random.below(times) == 0
    }
}
