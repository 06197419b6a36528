//! Decides which schedule comes next, from what the earlier ones of a test have shown.

use std::collections::BTreeMap;
use std::time::Duration;

use kcsan_runtime::wire::schedule::{Request, Strategy, Summary};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::preemptible::PreemptibleSites;
use super::verdict::ENDLESS_FACTOR;
use crate::hunt::data::SitePair;
use crate::model::schedule::Schedule;

/// No schedule of a short test gets more steps.
pub(crate) const MOST_STEPS: u32 = 4_000_000;
/// A longer schedule cannot afford to switch often, or to let a thread spin.
const LONG_SCHEDULE_STEPS: u32 = 100_000;
const LEAST_STEP_LIMIT: u32 = 100_000;
/// A search lets time fly once all threads have spun for so many steps.
const PATIENCE: u32 = 200;
/// POS switches at every other point, which a longer test cannot afford.
const MOST_POINTS_FOR_POS: u32 = 5000;
const STRATEGIES: [Strategy; 6] = [
    Strategy::PCT,
    Strategy::POS,
    Strategy::SITE_DELAY,
    Strategy::RANDOM_WALK,
    Strategy::POS,
    Strategy::SITE_DELAY,
];
/// Each side of a suspect gets a watchpoint in so many schedules before others have their turn.
const HOLDS_PER_SIDE: u32 = 3;

struct Suspect {
    is_ordered: bool,
    is_proved: bool,
    holds: u32,
}

pub(crate) struct Generator {
    random: StdRng,
    made: u32,
    early_timeout_us: u32,
    first_run: Duration,
    /// Set once the scheduler's guesses have made the test fail.
    is_patient: bool,
    pub(crate) preemptible: PreemptibleSites,
    suspects: BTreeMap<SitePair, Suspect>,
    has_untried_targets: bool,
    last: Summary,
}

/// More steps than a test can have taken on real threads.
fn most_steps(first_run: Duration) -> u32 {
    const FASTEST_STEP_NS: u128 = 50;
    u32::try_from(first_run.as_nanos() / FASTEST_STEP_NS).unwrap_or(u32::MAX).clamp(MOST_STEPS, 1 << 30)
}

/// The same schedule with no guess in it. A thread may spin, and the outside may take, far longer than the
/// whole test did on real threads.
pub(crate) fn with_patience(schedule: &Schedule, first_run: Duration) -> Schedule {
    let steps = most_steps(first_run);
    let real_wait_ms = u32::try_from(first_run.as_millis() * 2 + 1000).unwrap_or(u32::MAX);
    let request = Request { patience: steps, most_steps: 2 * steps, real_wait_ms, ..schedule.request };
    Schedule { request, ..schedule.clone() }
}

impl Generator {
    pub(crate) fn new(seed: u64, early_timeout_us: u32, first_run: Duration) -> Self {
        let (random, last) = (StdRng::seed_from_u64(seed), Summary::default());
        let (preemptible, suspects) = Default::default();
        Self {
            random,
            made: 0,
            early_timeout_us,
            first_run,
            is_patient: false,
            preemptible,
            suspects,
            has_untried_targets: false,
            last,
        }
    }

    /// Makes the next schedule watch all the executor's targets at once.
    pub(crate) fn note_targets(&mut self) {
        self.has_untried_targets = true;
    }

    /// Returns whether the schedules were impatient until now.
    pub(crate) fn become_patient(&mut self) -> bool {
        !std::mem::replace(&mut self.is_patient, true)
    }

    pub(crate) fn note(&mut self, request: &Request, summary: &Summary) {
        if request.preempts_everywhere == 0 {
            self.last = *summary;
        }
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.made != 0
    }

    pub(crate) fn note_suspect(&mut self, sites: SitePair, is_ordered: bool) {
        let suspect =
            self.suspects.entry(sites).or_insert(Suspect { is_ordered, is_proved: false, holds: 0 });
        suspect.is_ordered &= is_ordered;
    }

    pub(crate) fn note_race(&mut self, sites: SitePair) {
        self.suspects
            .entry(sites)
            .or_insert(Suspect { is_ordered: false, is_proved: true, holds: 0 })
            .is_proved = true;
    }

    /// The suspects that nothing has ordered and no watchpoint has proved.
    pub(crate) fn unproved(&self) -> impl Iterator<Item = SitePair> {
        self.suspects
            .iter()
            .filter(|(_, suspect)| !suspect.is_ordered && !suspect.is_proved)
            .map(|(&sites, _)| sites)
    }

    /// Whether a target, or one of those suspects, has not had its watchpoints yet.
    pub(crate) fn has_untried_suspect(&self) -> bool {
        self.has_untried_targets
            || self.unproved().any(|sites| self.suspects[&sites].holds < 2 * HOLDS_PER_SIDE)
    }

    /// Every other schedule goes to a new unordered suspect, and fewer to the rest.
    fn watched_site(&mut self) -> u32 {
        if std::mem::take(&mut self.has_untried_targets) {
            return Request::TARGETED_SITES;
        }
        let open = self.suspects.iter_mut().filter(|(_, suspect)| !suspect.is_proved);
        let next = open.min_by_key(|(_, suspect)| {
            (suspect.holds / (2 * HOLDS_PER_SIDE), suspect.is_ordered, suspect.holds)
        });
        let one_in = match &next {
            Some((_, suspect)) if suspect.holds >= 2 * HOLDS_PER_SIDE => 16,
            Some((_, suspect)) if suspect.is_ordered => 4,
            Some(_) => 2,
            None => u32::MAX,
        };
        match next.filter(|_| self.random.random_ratio(1, one_in)) {
            Some((sites, suspect)) => {
                suspect.holds += 1;
                if suspect.holds % 2 == 0 { sites.0 } else { sites.1 }
            }
            // Only a watchpoint can catch a writer that has no hooks.
            None if self.made % 32 == 8 => Request::ANY_SITE,
            None => 0,
        }
    }

    /// `longest_pass` is that of the executor.
    pub(crate) fn next(&mut self, longest_pass: u32) -> Schedule {
        let mut strategy = STRATEGIES[self.made as usize % STRATEGIES.len()];
        let is_long = self.last.steps > LONG_SCHEDULE_STEPS;
        if strategy == Strategy::POS && (is_long || self.last.preemption_points > MOST_POINTS_FOR_POS) {
            strategy = Strategy::SITE_DELAY;
        }
        let spin_limits: &[u32] = if is_long || self.made == 0 { &[8] } else { &[8, 8, 64, 512] };
        self.made += 1;
        // A site is known to be contended only once two threads have met there, so some schedules trust none of that.
        let preempts_everywhere =
            self.made > 1 && self.last.steps < MOST_POINTS_FOR_POS && self.random.random_ratio(1, 12);
        let (watched_site, random) = (self.watched_site(), &mut self.random);
        let depth =
            if strategy == Strategy::SITE_DELAY { *[1, 1, 2, 2, 3].choose(random).unwrap_or(&1) } else { 0 };
        let site = |index| (index < depth).then(|| self.preemptible.choose(random)).flatten().unwrap_or(0);
        let request = Request {
            strategy,
            delayed_sites: std::array::from_fn(site),
            seed: random.random(),
            entropy: random.random::<u16>().into(),
            expected_points: if preempts_everywhere { self.last.steps } else { self.last.preemption_points },
            preempts_everywhere: preempts_everywhere.into(),
            watched_site,
            early_timeout_us: self.early_timeout_us,
            spin_limit: *spin_limits.choose(random).unwrap_or(&8),
            patience: PATIENCE,
            most_steps: match longest_pass {
                0 => most_steps(self.first_run),
                steps => {
                    steps.saturating_mul(ENDLESS_FACTOR).clamp(LEAST_STEP_LIMIT, most_steps(self.first_run))
                }
            },
            ..Request::default()
        };
        let schedule = Schedule { request, script: Vec::new(), preemptible: self.preemptible.keys() };
        if self.is_patient { with_patience(&schedule, self.first_run) } else { schedule }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn requests(generator: &mut Generator) -> Vec<Request> {
        (0..60).map(|_| generator.next(0).request).collect()
    }

    #[test]
    fn a_seed_repeats_its_schedules_and_all_strategies_take_turns() {
        let [first, again, other] =
            [1, 1, 2].map(|seed| requests(&mut Generator::new(seed, 1000, Duration::ZERO)));
        assert!(first == again && first != other);
        assert!(STRATEGIES.iter().all(|&strategy| first.iter().any(|request| request.strategy == strategy)));
    }

    #[test]
    fn a_suspect_is_held_on_both_sides_until_it_is_proved() {
        let mut generator = Generator::new(1, 0, Duration::ZERO);
        generator.note_suspect((3, 5), false);
        let is_watched =
            |requests: &[Request], site| requests.iter().any(|request| request.watched_site == site);
        let before = requests(&mut generator);
        assert!(is_watched(&before, 3) && is_watched(&before, 5) && !generator.has_untried_suspect());
        generator.note_race((3, 5));
        let after = requests(&mut generator);
        assert!(!is_watched(&after, 3) && !is_watched(&after, 5) && generator.unproved().next().is_none());
    }
}
