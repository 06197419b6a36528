//! The suspects of one test, and how to aim the next run at them.

mod lead;

use std::collections::BTreeMap;

use kcsan_runtime::wire::{self, Target};

pub(crate) use self::lead::Lead;
use self::lead::Tactic;
use super::stress::Stress;
use crate::model::Frame;
use crate::run::events::Modules;

/// What one run can take on, since holds get in each other's way.
const MOST_UNORDERED: usize = 12;
const MOST_ORDERED: usize = 32;

/// Two site keys, the lower first.
pub(crate) type Pair = (u32, u32);

pub(crate) fn pair(a: u32, b: u32) -> Pair {
    (a.min(b), a.max(b))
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
    leads: BTreeMap<Pair, Lead>,
}

impl Leads {
    pub(crate) fn new(remembered: Vec<Lead>) -> Self {
        let keyed = |lead: Lead| {
            lead.sightings.first().map(|sighting| pair(sighting.sites[0], sighting.sites[1])).zip(Some(lead))
        };
        Self { leads: remembered.into_iter().filter_map(keyed).collect() }
    }

    pub(crate) fn note(&mut self, suspect: &wire::Suspect, modules: &Modules, stress: Stress) {
        self.leads
            .entry(pair(suspect.first.site, suspect.second.site))
            .or_default()
            .note(suspect, modules, stress);
    }

    pub(crate) fn confirm(&mut self, sites: Pair, aiming: &Aiming) {
        if let Some(lead) = self.leads.get_mut(&sites).filter(|lead| !lead.is_confirmed) {
            let used = aiming.chosen.iter().find(|(pair, _)| *pair == sites);
            (lead.winner, lead.is_confirmed) = (used.map(|&(_, tactic)| tactic).or(lead.winner), true);
        }
    }

    pub(crate) fn has_untried(&self, unordered: bool) -> bool {
        self.leads.values().any(|lead| lead.unordered == unordered && lead.next_tactic().is_some())
    }

    pub(crate) fn has_unconfirmed(&self) -> bool {
        self.leads.values().any(|lead| !lead.is_confirmed)
    }

    /// Whether an unordered lead has not had a single run.
    pub(crate) fn has_fresh(&self) -> bool {
        self.leads
            .values()
            .any(|lead| lead.unordered && lead.tried.is_empty() && !lead.is_confirmed && lead.laps == 0)
    }

    /// Gives the leads that never showed another round, when the user has asked for more runs.
    pub(crate) fn start_over(&mut self) {
        for lead in self.leads.values_mut().filter(|lead| !lead.is_confirmed) {
            lead.tried.clear();
            lead.laps += 1;
        }
    }

    /// Unordered leads come first, and among them those tried least.
    pub(crate) fn aim(&self, seed: u64) -> Aiming {
        let mut open: Vec<_> =
            self.leads.iter().filter_map(|(&pair, lead)| Some((pair, lead, lead.next_tactic()?))).collect();
        open.sort_by_cached_key(|(pair, lead, _)| {
            (!lead.unordered, lead.tried.len(), crate::base::digest::number((seed, pair)))
        });
        // Holds on harmless hand-overs would push a real partner out of reach.
        let unordered = open.first().is_some_and(|(_, lead, _)| lead.unordered);
        let alike = open.into_iter().take_while(|(_, lead, _)| lead.unordered == unordered);
        let mut aiming = Aiming::default();
        for (pair, lead, tactic) in alike.take(if unordered { MOST_UNORDERED } else { MOST_ORDERED }) {
            aiming.targets.extend(lead.targets(tactic));
            if aiming.chosen.is_empty() && lead.repeats_schedule(tactic) {
                aiming.stress = Some(lead.sighting().stress);
            }
            aiming.roots.extend(lead.sighting().roots.clone());
            aiming.chosen.push((pair, tactic));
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
            .filter(|lead| lead.unordered && !lead.is_confirmed)
            .filter_map(|lead| lead.place.as_ref());
        open.map(|(modules, addresses)| addresses.iter().filter_map(|&pc| place(modules, pc)).collect())
            .collect()
    }

    /// What a later invocation should know: the proven leads, and the unordered ones that this one saw.
    pub(crate) fn into_memory(self) -> Vec<Lead> {
        const MOST_KEPT: usize = 64;
        let is_worth_keeping = |lead: &Lead| lead.is_confirmed || (lead.unordered && lead.place.is_some());
        let mut kept: Vec<Lead> = self.leads.into_values().filter(is_worth_keeping).collect();
        kept.sort_by_key(|lead| !lead.is_confirmed);
        kept.truncate(MOST_KEPT);
        kept
    }
}

#[cfg(test)]
mod tests {
    use kcsan_runtime::wire::Plain;

    use super::*;

    fn leads() -> Leads {
        let mut suspect = wire::Suspect { gap_us: 30_000, ..Plain::zeroed() };
        (suspect.first.site, suspect.second.site) = (5, 3);
        let mut leads = Leads::new(Vec::new());
        leads.note(&suspect, &Modules::default(), Stress::default());
        leads
    }

    #[test]
    fn a_lead_is_held_on_both_sides_until_its_tactics_run_out() {
        let mut leads = leads();
        for _ in lead::TACTICS {
            let aiming = leads.aim(0);
            assert_eq!(aiming.targets.iter().map(|target| target.site).collect::<Vec<_>>(), [5, 3]);
            assert!(aiming.targets.iter().all(|target| target.hold_us > 60_000));
            leads.note_attempt(&aiming, &[]);
        }
        assert!(!leads.has_untried(true));
    }

    #[test]
    fn what_proved_a_race_is_tried_first_next_time() {
        let mut leads = leads();
        leads.note_attempt(&leads.aim(0), &[]);
        let winning = leads.aim(0);
        leads.confirm(pair(5, 3), &winning);
        assert!(!leads.has_untried(true));
        let stored = serde_json::to_string(&leads.into_memory()).unwrap();
        assert_eq!(Leads::new(serde_json::from_str(&stored).unwrap()).aim(0).targets, winning.targets);
    }
}
