//! The suspects of one test, and how to aim the next run at them.

use std::collections::BTreeMap;

use kcsan_runtime::wire::{self, Target, mode};
use serde::{Deserialize, Serialize};

use super::stress::Stress;
use crate::evidence::naming::thread_name;
use crate::model::Frame;
use crate::run::events::Modules;

/// What one run can take on. Holds get in each other's way, and a thread has one window at a time.
const CAPACITY: usize = 96;
const WEIGHT_ORDERED: usize = 3;
const WEIGHT_UNORDERED: usize = 8;
const WEIGHT_WINDOW: usize = 24;
const MOST_SIGHTINGS: usize = 4;
const LONGEST_HOLD_US: u32 = 2_000_000;
const LONGEST_ORDERED_HOLD_US: u32 = 20_000;

/// Two site keys, the lower first.
pub(crate) type Pair = (u32, u32);

pub(crate) fn pair(a: u32, b: u32) -> Pair {
    (a.min(b), a.max(b))
}

/// One time that scouting saw the two sites conflict.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Sighting {
    /// In the order in which they ran.
    sites: [u32; 2],
    occurrences: [u32; 2],
    /// The start of the names of their tests.
    roots: [String; 2],
    page_offset: u32,
    gap_us: u32,
    relaxed_write: u32,
    relaxed_read: u32,
    via_distance: u32,
    stress: Stress,
}

/// Which executions of a site are held. Neither addresses nor counts are sure to repeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Aim {
    Exact,
    Offset,
    Occurrence,
    First,
    Scatter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Tactic {
    mode: u32,
    aim: Aim,
    /// A factor on the length of the hold.
    patience: u32,
    /// Stall at any relaxed operation, and not at the one that scouting saw.
    any_operation: bool,
}

const ROUNDS: [(Aim, u32); 8] = [
    (Aim::Exact, 1),
    (Aim::Offset, 1),
    (Aim::Occurrence, 2),
    (Aim::First, 2),
    (Aim::Scatter, 1),
    (Aim::Exact, 5),
    (Aim::Offset, 3),
    (Aim::First, 3),
];
const ORDERED_ROUNDS: [(Aim, u32); 2] = [(Aim::Exact, 1), (Aim::Occurrence, 2)];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Lead {
    sightings: Vec<Sighting>,
    /// Nothing ordered the two in at least one run. Only such sightings are then kept.
    unordered: bool,
    /// What confirmed it, to be tried first by a later invocation.
    winner: Option<Tactic>,
    #[serde(skip)]
    tried: Vec<Tactic>,
    /// How often all tactics have been used up.
    #[serde(skip)]
    laps: usize,
    /// The modes in which this invocation has witnessed it.
    #[serde(skip)]
    confirmed: Vec<u32>,
    #[serde(skip)]
    place: Option<(Modules, [u64; 2])>,
}

impl Lead {
    fn sighting(&self) -> &Sighting {
        &self.sightings[(self.laps + self.tried.len() / 3) % self.sightings.len()]
    }

    /// The sighting that best suits `tactic`.
    fn sighting_for(&self, tactic: Tactic) -> &Sighting {
        let suits = |sighting: &&Sighting| tactic.any_operation || sighting.via(tactic.mode) != Some(0);
        Some(self.sighting())
            .filter(suits)
            .or_else(|| self.sightings.iter().find(suits))
            .unwrap_or(self.sighting())
    }

    fn next_tactic(&self, weak_memory: bool) -> Option<Tactic> {
        let tactic =
            |mode, &(aim, patience): &(Aim, u32)| Tactic { mode, aim, patience, any_operation: false };
        let is_linked = |mode| self.sightings.iter().any(|sighting| sighting.via(mode) != Some(0));
        let windows = [mode::MISSING_RELEASE, mode::MISSING_ACQUIRE]
            .into_iter()
            .filter(|_| weak_memory && self.unordered);
        let modes = [mode::HOLD].into_iter().chain(windows.clone().filter(|&mode| is_linked(mode)));
        let rounds = if self.unordered { &ROUNDS[..] } else { &ORDERED_ROUNDS };
        let planned = rounds.iter().flat_map(|round| modes.clone().map(move |mode| tactic(mode, round)));
        let early = planned.clone().take(modes.clone().count() * 2);
        let blind = windows.flat_map(|mode| {
            [ROUNDS[0], ROUNDS[3]].map(|round| Tactic { any_operation: true, ..tactic(mode, &round) })
        });
        // Once one half of a wrong pair of orderings is proven, the other gets a short try.
        let is_useful = |tactic: &Tactic| match self.confirmed[..] {
            [] => true,
            [found] => {
                found != mode::HOLD
                    && ![mode::HOLD, found].contains(&tactic.mode)
                    && tactic.patience == 1
                    && !tactic.any_operation
            }
            _ => false,
        };
        self.winner
            .into_iter()
            .chain(early)
            .chain(blind)
            .chain(planned)
            .filter(is_useful)
            .find(|tactic| !self.tried.contains(tactic))
    }

    /// A lead that showed by luck does not come back under the same seed, so later tries take others.
    fn repeats_schedule(&self, tactic: Tactic) -> bool {
        self.laps == 0 && matches!(tactic.aim, Aim::Exact | Aim::Offset | Aim::First) && tactic.patience <= 2
    }

    fn weight(&self, tactic: Tactic) -> usize {
        match (tactic.mode, self.unordered) {
            (mode::HOLD, false) => WEIGHT_ORDERED,
            (mode::HOLD, true) => WEIGHT_UNORDERED,
            _ => WEIGHT_WINDOW,
        }
    }

    fn targets(&self, tactic: Tactic) -> Vec<Target> {
        let sighting = self.sighting_for(tactic);
        let longest = if self.unordered { LONGEST_HOLD_US } else { LONGEST_ORDERED_HOLD_US };
        let slack_us = if tactic.mode == mode::HOLD { 1000 } else { 5000 };
        let target = |side: usize| Target {
            site: sighting.sites[side],
            partner: sighting.sites[1 - side],
            via: sighting.via(tactic.mode).filter(|_| !tactic.any_operation).unwrap_or(0),
            via_distance: if tactic.any_operation || tactic.aim == Aim::First {
                Target::ANY_OFFSET
            } else {
                sighting.via_distance
            },
            mode: tactic.mode,
            occurrence: if matches!(tactic.aim, Aim::Exact | Aim::Occurrence) {
                sighting.occurrences[side]
            } else {
                0
            },
            page_offset: if matches!(tactic.aim, Aim::Exact | Aim::Offset) {
                sighting.page_offset
            } else {
                Target::ANY_OFFSET
            },
            scatter: if tactic.aim == Aim::Scatter { sighting.occurrences[side] / 4 + 2 } else { 0 },
            hold_us: sighting
                .gap_us
                .saturating_mul(2)
                .saturating_add(slack_us)
                .saturating_mul(tactic.patience)
                .min(longest),
            max_holds: match tactic.aim {
                _ if !self.unordered => 1,
                Aim::Scatter => 12,
                _ => 4,
            },
        };
        // Either may come first this time, unless something ordered them.
        let both = self.unordered && tactic.mode == mode::HOLD;
        [0].into_iter().chain(both.then_some(1)).map(target).collect()
    }
}

impl Sighting {
    fn via(&self, mode: u32) -> Option<u32> {
        match mode {
            mode::MISSING_RELEASE => Some(self.relaxed_write),
            mode::MISSING_ACQUIRE => Some(self.relaxed_read),
            _ => None,
        }
    }
}

/// What a witness run is aimed at.
#[derive(Default)]
pub(crate) struct Aiming {
    pub(crate) targets: Vec<Target>,
    /// The schedule under which the foremost lead showed, unless a new one is to be tried.
    pub(crate) stress: Option<Stress>,
    pub(crate) roots: Vec<String>,
    chosen: Vec<(Pair, Tactic)>,
}

pub(crate) struct Leads {
    weak_memory: bool,
    leads: BTreeMap<Pair, Lead>,
}

impl Leads {
    pub(crate) fn new(weak_memory: bool, remembered: Vec<Lead>) -> Self {
        let keyed = |lead: Lead| {
            lead.sightings.first().map(|sighting| pair(sighting.sites[0], sighting.sites[1])).zip(Some(lead))
        };
        Self { weak_memory, leads: remembered.into_iter().filter_map(keyed).collect() }
    }

    pub(crate) fn note(&mut self, suspect: &wire::Suspect, modules: &Modules, stress: Stress) {
        let sides = [suspect.first, suspect.second];
        let unordered = suspect.ordered == 0;
        let blank = || Lead {
            sightings: Vec::new(),
            unordered,
            winner: None,
            tried: Vec::new(),
            laps: 0,
            confirmed: Vec::new(),
            place: None,
        };
        let lead = self.leads.entry(pair(sides[0].site, sides[1].site)).or_insert_with(blank);
        if unordered && !lead.unordered {
            *lead = Lead { confirmed: lead.confirmed.clone(), ..blank() };
        }
        lead.place.get_or_insert_with(|| (modules.clone(), sides.map(|side| side.pc)));
        let sighting = Sighting {
            sites: sides.map(|side| side.site),
            occurrences: sides.map(|side| side.occurrence),
            roots: sides.map(|side| thread_name(&side.root_name)),
            page_offset: suspect.page_offset,
            gap_us: suspect.gap_us,
            relaxed_write: suspect.relaxed_write,
            relaxed_read: suspect.relaxed_read,
            via_distance: suspect.via_distance,
            stress,
        };
        let adds_link = |mode| {
            sighting.via(mode) != Some(0) && lead.sightings.iter().all(|known| known.via(mode) == Some(0))
        };
        let is_wanted = lead.sightings.len() < MOST_SIGHTINGS
            || adds_link(mode::MISSING_RELEASE)
            || adds_link(mode::MISSING_ACQUIRE);
        if unordered == lead.unordered && is_wanted {
            lead.sightings.push(sighting);
        }
    }

    pub(crate) fn confirm(&mut self, sites: Pair, mode: u32, aiming: &Aiming) {
        let Some(lead) = self.leads.get_mut(&sites).filter(|lead| !lead.confirmed.contains(&mode)) else {
            return;
        };
        if lead.confirmed.is_empty() {
            let used = aiming.chosen.iter().find(|(pair, tactic)| *pair == sites && tactic.mode == mode);
            lead.winner = used.map(|&(_, tactic)| tactic).or(lead.winner);
        }
        lead.confirmed.push(mode);
    }

    pub(crate) fn has_untried(&self, unordered: bool) -> bool {
        self.leads
            .values()
            .any(|lead| lead.unordered == unordered && lead.next_tactic(self.weak_memory).is_some())
    }

    pub(crate) fn has_unconfirmed(&self) -> bool {
        self.leads.values().any(|lead| lead.confirmed.is_empty())
    }

    /// Whether an unordered lead has not had a single run.
    pub(crate) fn has_fresh(&self) -> bool {
        self.leads.values().any(|lead| {
            lead.unordered && lead.tried.is_empty() && lead.confirmed.is_empty() && lead.laps == 0
        })
    }

    /// Gives the leads that never showed another round, when the user has asked for more runs.
    pub(crate) fn start_over(&mut self) {
        for lead in self.leads.values_mut().filter(|lead| lead.confirmed.is_empty()) {
            lead.tried.clear();
            lead.laps += 1;
        }
    }

    /// Unordered leads come first, and among them those tried least.
    pub(crate) fn aim(&self, seed: u64) -> Aiming {
        let mut open: Vec<_> = self
            .leads
            .iter()
            .filter_map(|(&pair, lead)| Some((pair, lead, lead.next_tactic(self.weak_memory)?)))
            .collect();
        open.sort_by_cached_key(|(pair, lead, _)| {
            (!lead.unordered, lead.tried.len(), crate::base::digest::number((seed, pair)))
        });
        let (mut aiming, mut room) = (Aiming::default(), CAPACITY);
        let foremost = open.first().map(|(_, lead, tactic)| (lead.unordered, tactic.mode));
        for (pair, lead, tactic) in open {
            // Holds on harmless hand-overs would push a real partner out of reach.
            if Some((lead.unordered, tactic.mode)) == foremost && lead.weight(tactic) <= room {
                room -= lead.weight(tactic);
                aiming.targets.extend(lead.targets(tactic));
                if aiming.chosen.is_empty() && lead.repeats_schedule(tactic) {
                    aiming.stress = Some(lead.sighting_for(tactic).stress);
                }
                aiming.roots.extend(lead.sighting_for(tactic).roots.clone());
                aiming.chosen.push((pair, tactic));
            }
        }
        aiming
    }

    /// Counts the attempt, but for the leads that the run had no time left for.
    pub(crate) fn note_attempt(&mut self, aiming: &Aiming, starved: &[Pair]) {
        let is_stuck = aiming.chosen.iter().all(|(pair, _)| starved.contains(pair));
        for (pair, tactic) in &aiming.chosen {
            if let Some(lead) = self.leads.get_mut(pair).filter(|_| is_stuck || !starved.contains(pair)) {
                lead.tried.push(*tactic);
            }
        }
    }

    pub(crate) fn unproven(&self, mut place: impl FnMut(&Modules, u64) -> Option<Frame>) -> Vec<Vec<Frame>> {
        let open = self
            .leads
            .values()
            .filter(|lead| lead.unordered && lead.confirmed.is_empty())
            .filter_map(|lead| lead.place.as_ref());
        open.map(|(modules, addresses)| addresses.iter().filter_map(|&pc| place(modules, pc)).collect())
            .collect()
    }

    /// What a later invocation should know: the proven leads, and the unordered ones that this one saw.
    pub(crate) fn into_memory(self) -> Vec<Lead> {
        const MOST_KEPT: usize = 64;
        let is_worth_keeping =
            |lead: &Lead| !lead.confirmed.is_empty() || (lead.unordered && lead.place.is_some());
        let mut kept: Vec<Lead> = self.leads.into_values().filter(is_worth_keeping).collect();
        kept.sort_by_key(|lead| lead.confirmed.is_empty());
        kept.truncate(MOST_KEPT);
        kept
    }
}

#[cfg(test)]
mod tests {
    use kcsan_runtime::wire::Plain;

    use super::*;

    fn leads(weak_memory: bool) -> Leads {
        let mut suspect = wire::Suspect { relaxed_write: 9, gap_us: 30_000, ..Plain::zeroed() };
        (suspect.first.site, suspect.second.site) = (5, 3);
        let mut leads = Leads::new(weak_memory, Vec::new());
        leads.note(&suspect, &Modules::default(), Stress::default());
        leads
    }

    #[test]
    fn a_lead_is_held_on_both_sides_until_its_tactics_run_out() {
        let mut leads = leads(false);
        for _ in ROUNDS {
            let aiming = leads.aim(0);
            assert_eq!(aiming.targets.iter().map(|target| target.site).collect::<Vec<_>>(), [5, 3]);
            assert!(aiming.targets.iter().all(|target| target.hold_us > 60_000));
            leads.note_attempt(&aiming, &[]);
        }
        assert!(!leads.has_untried(true));
    }

    #[test]
    fn what_proved_a_race_is_tried_first_next_time() {
        let mut leads = leads(true);
        leads.note_attempt(&leads.aim(0), &[]);
        let winning = leads.aim(0);
        leads.confirm(pair(5, 3), mode::MISSING_RELEASE, &winning);
        assert!(!leads.has_untried(true));
        let stored = serde_json::to_string(&leads.into_memory()).unwrap();
        assert_eq!(Leads::new(true, serde_json::from_str(&stored).unwrap()).aim(0).targets, winning.targets);
    }
}
