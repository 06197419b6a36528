//! The suspects of one test, and how to aim the next run at them.

use std::collections::BTreeMap;

use kcsan_runtime::wire::{self, Target};

use super::suspect::{Suspect, Tactic};
use crate::hunt::data::{SitePair, Stress, site_pair};
use crate::run::events::Modules;

/// One run aims at no more suspects than this, since holds get in each other's way.
const MOST_UNORDERED: usize = 12;
const MOST_ORDERED: usize = 32;

/// What a witness run is aimed at.
#[derive(Default)]
pub(super) struct Aim {
    pub(super) targets: Vec<Target>,
    /// The schedule under which the foremost suspect showed, unless a new one is to be tried.
    pub(super) stress: Option<Stress>,
    pub(super) roots: Vec<String>,
    chosen: Vec<(SitePair, Tactic)>,
}

pub(super) struct Suspects(BTreeMap<SitePair, Suspect>);

impl Suspects {
    pub(super) fn new(cached: Vec<Suspect>) -> Self {
        let keyed = |suspect: Suspect| {
            suspect
                .occurrences
                .first()
                .map(|occurrence| site_pair(occurrence.sites[0], occurrence.sites[1]))
                .zip(Some(suspect))
        };
        Self(cached.into_iter().filter_map(keyed).collect())
    }

    pub(super) fn note(&mut self, seen: &wire::Suspect, modules: &Modules, stress: Stress) {
        self.0.entry(site_pair(seen.first.site, seen.second.site)).or_default().note(seen, modules, stress);
    }

    pub(super) fn confirm(&mut self, sites: SitePair, aim: &Aim) {
        if let Some(suspect) = self.0.get_mut(&sites).filter(|suspect| !suspect.is_proved) {
            let used = aim.chosen.iter().find(|(pair, _)| *pair == sites);
            (suspect.winner, suspect.is_proved) = (used.map(|&(_, tactic)| tactic).or(suspect.winner), true);
        }
    }

    pub(super) fn has_untried(&self, unordered: bool) -> bool {
        self.0.values().any(|suspect| suspect.unordered == unordered && suspect.next_tactic().is_some())
    }

    pub(super) fn has_unproved(&self) -> bool {
        self.0.values().any(|suspect| !suspect.is_proved)
    }

    /// Gives the suspects that never showed another round, when the user has asked for more runs.
    pub(super) fn start_over(&mut self) {
        for suspect in self.0.values_mut().filter(|suspect| !suspect.is_proved) {
            suspect.tried.clear();
            suspect.laps += 1;
        }
    }

    /// Unordered suspects come first, and among them those tried least.
    pub(super) fn aim(&self, seed: u64) -> Aim {
        let mut open: Vec<_> = self
            .0
            .iter()
            .filter_map(|(&pair, suspect)| Some((pair, suspect, suspect.next_tactic()?)))
            .collect();
        open.sort_by_cached_key(|(pair, suspect, _)| {
            (!suspect.unordered, suspect.tried.len(), crate::base::digest::number((seed, pair)))
        });
        // A run aims at one kind only, since holds at ordered suspects would keep a racing thread from arriving.
        let unordered = open.first().is_some_and(|(_, suspect, _)| suspect.unordered);
        let alike = open.into_iter().take_while(|(_, suspect, _)| suspect.unordered == unordered);
        let mut aim = Aim::default();
        for (pair, suspect, tactic) in alike.take(if unordered { MOST_UNORDERED } else { MOST_ORDERED }) {
            aim.targets.extend(suspect.targets(tactic));
            if aim.chosen.is_empty() && suspect.repeats_schedule(tactic) {
                aim.stress = Some(suspect.occurrence().stress);
            }
            aim.roots.extend(suspect.occurrence().roots.clone());
            aim.chosen.push((pair, tactic));
        }
        aim
    }

    /// Marks the tactics as tried, except those that the run had no time left for.
    pub(super) fn note_attempt(&mut self, aim: &Aim, starved: &[SitePair]) {
        let is_stuck = aim.chosen.iter().all(|(pair, _)| starved.contains(pair));
        for (pair, tactic) in &aim.chosen {
            if let Some(suspect) = self.0.get_mut(pair).filter(|_| is_stuck || !starved.contains(pair)) {
                suspect.tried.push(*tactic);
            }
        }
    }

    /// The addresses of the unordered suspects that no run has proved.
    pub(super) fn unproved(&self) -> Vec<(Modules, [u64; 2])> {
        let open = self.0.values().filter(|suspect| suspect.unordered && !suspect.is_proved);
        open.filter_map(|suspect| suspect.place.clone()).collect()
    }

    /// What a later invocation should know: the proven suspects, and the unordered ones that this one saw.
    pub(super) fn worth_keeping(self) -> Vec<Suspect> {
        const MOST_KEPT: usize = 64;
        let is_worth_keeping =
            |suspect: &Suspect| suspect.is_proved || (suspect.unordered && suspect.place.is_some());
        let mut kept: Vec<Suspect> = self.0.into_values().filter(is_worth_keeping).collect();
        kept.sort_by_key(|suspect| !suspect.is_proved);
        kept.truncate(MOST_KEPT);
        kept
    }
}

#[cfg(test)]
mod tests {
    use kcsan_runtime::wire::Plain;

    use super::*;

    fn suspects() -> Suspects {
        let mut suspect = wire::Suspect { gap_us: 30_000, ..Plain::zeroed() };
        (suspect.first.site, suspect.second.site) = (5, 3);
        let mut suspects = Suspects::new(Vec::new());
        suspects.note(&suspect, &Modules::default(), Stress::default());
        suspects
    }

    #[test]
    fn a_suspect_is_held_on_both_sides_until_its_tactics_run_out() {
        let mut suspects = suspects();
        for _ in super::super::suspect::TACTICS {
            let aim = suspects.aim(0);
            assert_eq!(aim.targets.iter().map(|target| target.site).collect::<Vec<_>>(), [5, 3]);
            assert!(aim.targets.iter().all(|target| target.hold_us > 60_000));
            suspects.note_attempt(&aim, &[]);
        }
        assert!(!suspects.has_untried(true));
    }

    #[test]
    fn what_proved_a_race_is_tried_first_next_time() {
        let mut suspects = suspects();
        suspects.note_attempt(&suspects.aim(0), &[]);
        let winning = suspects.aim(0);
        suspects.confirm(site_pair(5, 3), &winning);
        assert!(!suspects.has_untried(true));
        let stored = serde_json::to_string(&suspects.worth_keeping()).unwrap();
        assert_eq!(Suspects::new(serde_json::from_str(&stored).unwrap()).aim(0).targets, winning.targets);
    }
}
