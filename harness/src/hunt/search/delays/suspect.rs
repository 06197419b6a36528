//! One pair of sites that seemed to race, and the ways of holding a thread at them.

use kcsan_runtime::wire::{self, Target};
use serde::{Deserialize, Serialize};

use crate::evidence::naming::thread_name;
use crate::hunt::data::Stress;
use crate::run::events::Modules;

const MOST_OCCURRENCES: usize = 4;
const LONGEST_HOLD_US: u32 = 2_000_000;
/// Most ordered suspects are harmless, so only the last try at one waits out a long gap.
const LONGEST_ORDERED_HOLDS_US: [u32; 2] = [20_000, 100_000];
const SLACK_US: u32 = 1000;

/// One time that the clocks saw the two sites conflict.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Occurrence {
    /// The sites, in the order in which they ran.
    pub(super) sites: [u32; 2],
    ages: [u32; 2],
    /// The start of the names of their tests.
    pub(super) roots: [String; 2],
    page_offset: u32,
    gap_us: u32,
    pub(super) stress: Stress,
}

/// Which executions of a site are held. Neither addresses nor ages are sure to repeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Match {
    Exact,
    Offset,
    Age,
    First,
    Scatter,
}

/// Which executions to hold, and a factor on the length of the hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Tactic(Match, u32);

pub(super) const TACTICS: [Tactic; 8] = [
    Tactic(Match::Exact, 1),
    Tactic(Match::Offset, 1),
    Tactic(Match::Age, 2),
    Tactic(Match::First, 2),
    Tactic(Match::Scatter, 1),
    Tactic(Match::Exact, 5),
    Tactic(Match::Offset, 3),
    Tactic(Match::First, 3),
];
const ORDERED_TACTICS: [Tactic; 2] = [Tactic(Match::Age, 2), Tactic(Match::First, 1)];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Suspect {
    pub(super) occurrences: Vec<Occurrence>,
    /// Nothing ordered the two in at least one run. Only such occurrences are then kept.
    pub(super) unordered: bool,
    /// The tactic that proved it. A later invocation tries this first.
    pub(super) winner: Option<Tactic>,
    #[serde(skip)]
    pub(super) tried: Vec<Tactic>,
    /// How often all tactics have been used up.
    #[serde(skip)]
    pub(super) laps: usize,
    /// This invocation has proved it.
    #[serde(skip)]
    pub(super) is_proved: bool,
    #[serde(skip)]
    pub(super) place: Option<(Modules, [u64; 2])>,
}

impl Suspect {
    pub(super) fn note(&mut self, suspect: &wire::Suspect, modules: &Modules, stress: Stress) {
        let (sides, unordered) = ([suspect.first, suspect.second], suspect.ordered == 0);
        if unordered && !self.unordered {
            *self = Self { unordered, is_proved: self.is_proved, ..Self::default() };
        }
        self.place.get_or_insert_with(|| (modules.clone(), sides.map(|side| side.pc)));
        if unordered == self.unordered && self.occurrences.len() < MOST_OCCURRENCES {
            self.occurrences.push(Occurrence {
                sites: sides.map(|side| side.site),
                ages: sides.map(|side| side.age),
                roots: sides.map(|side| thread_name(&side.root_name)),
                page_offset: suspect.page_offset,
                gap_us: suspect.gap_us,
                stress,
            });
        }
    }

    pub(super) fn occurrence(&self) -> &Occurrence {
        &self.occurrences[(self.laps + self.tried.len() / 3) % self.occurrences.len()]
    }

    pub(super) fn next_tactic(&self) -> Option<Tactic> {
        let planned = if self.unordered { &TACTICS[..] } else { &ORDERED_TACTICS };
        self.winner
            .iter()
            .chain(planned)
            .copied()
            .find(|tactic| !self.is_proved && !self.tried.contains(tactic))
    }

    /// A suspect that showed by luck does not come back under the same seed, so later tries take others.
    pub(super) fn repeats_schedule(&self, Tactic(matching, patience): Tactic) -> bool {
        self.laps == 0 && matching != Match::Scatter && matching != Match::Age && patience <= 2
    }

    pub(super) fn targets(&self, Tactic(matching, patience): Tactic) -> impl Iterator<Item = Target> {
        let occurrence = self.occurrence();
        let is_last_try = ORDERED_TACTICS.last() == Some(&Tactic(matching, patience));
        let longest =
            if self.unordered { LONGEST_HOLD_US } else { LONGEST_ORDERED_HOLDS_US[usize::from(is_last_try)] };
        // Either may come first this time, unless something ordered them.
        (0..1 + usize::from(self.unordered)).map(move |side| Target {
            site: occurrence.sites[side],
            partner: occurrence.sites[1 - side],
            weakens: 0,
            age: if matches!(matching, Match::Exact | Match::Age) { occurrence.ages[side] } else { 0 },
            page_offset: if matches!(matching, Match::Exact | Match::Offset) {
                occurrence.page_offset
            } else {
                Target::ANY_OFFSET
            },
            scatter: if matching == Match::Scatter { occurrence.ages[side] / 4 + 2 } else { 0 },
            hold_us: occurrence
                .gap_us
                .saturating_mul(2)
                .saturating_add(SLACK_US)
                .saturating_mul(patience)
                .min(longest),
            max_holds: match matching {
                _ if !self.unordered => 1,
                Match::Scatter => 12,
                _ => 4,
            },
        })
    }
}
