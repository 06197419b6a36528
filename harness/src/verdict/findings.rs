//! The races of an invocation, each kept once.

use std::collections::BTreeMap;

use crate::evidence::naming::Named;
use crate::model::Identity;
use crate::model::Race;

/// A filter may hide one occurrence of a race and not another, so the two are kept apart until the end.
#[derive(Default)]
pub(crate) struct Findings(BTreeMap<(Identity, bool), Named>);

impl Findings {
    /// Returns the race if it is new.
    pub(crate) fn add(&mut self, named: Named) -> Option<&Race> {
        let key = (Identity::of(&named.race), named.race.suppressed_by.is_some());
        if let Some(known) = self.0.get_mut(&key) {
            absorb(known, named);
            return None;
        }
        Some(&self.0.entry(key).or_insert(named).race)
    }

    pub(crate) fn has(&self, race: &Race) -> bool {
        [false, true]
            .into_iter()
            .any(|is_suppressed| self.0.contains_key(&(Identity::of(race), is_suppressed)))
    }

    pub(crate) fn rule_hits(&self) -> impl Iterator<Item = &String> + Clone {
        self.0.values().flat_map(|named| &named.rules)
    }

    /// The races to report, and the suppressed ones.
    pub(crate) fn sorted(&self) -> (Vec<Race>, Vec<Race>) {
        let mut races: Vec<(&Identity, Race)> = Vec::new();
        let mut entries: Vec<_> = self.0.iter().collect();
        entries.sort_by_key(|(_, named)| named.race.accesses.len() == 1);
        for ((identity, is_suppressed), Named { race, tests_are_guessed, .. }) in entries {
            let mut race = race.clone();
            // A writer that passed its hook just before the watchpoint was set gives a race with one side.
            let mut is_half = false;
            for (_, whole) in
                races.iter().filter(|(whole, _)| race.accesses.len() == 1 && identity.is_half_of(whole))
            {
                race.tests.retain(|test| !whole.tests.contains(test));
                is_half = race.tests.is_empty() || *tests_are_guessed;
            }
            let is_also_reported = *is_suppressed && self.0.contains_key(&(identity.clone(), false));
            if !is_half && !is_also_reported {
                races.push((identity, race));
            }
        }
        races.into_iter().map(|(_, race)| race).partition(|race| race.suppressed_by.is_none())
    }
}

fn add_tests(race: &mut Race, tests: &[String]) {
    for test in tests {
        if let Err(at) = race.tests.binary_search(test) {
            race.tests.insert(at, test.clone());
        }
    }
}

fn absorb(known: &mut Named, mut new: Named) {
    // Accesses that happened at the same time race under any ordering, so no atomic operation is to blame.
    let is_under_any_ordering = |named: &Named| named.race.blame.is_empty() && !named.is_blamed_on_std;
    if (!is_under_any_ordering(known) && is_under_any_ordering(&new))
        || (known.is_blamed_on_std && !new.race.blame.is_empty())
    {
        std::mem::swap(known, &mut new);
    }
    if known.tests_are_guessed == new.tests_are_guessed {
        add_tests(&mut known.race, &new.race.tests);
    } else if known.tests_are_guessed {
        (known.race.tests, known.tests_are_guessed) = (new.race.tests, false);
    }
    for blame in new.race.blame {
        let is_same = |other: &crate::model::Blame| other.needs == blame.needs && other.top() == blame.top();
        if !known.race.blame.is_empty() && !known.race.blame.iter().any(is_same) {
            known.race.blame.push(blame);
        }
    }
    new.rules.retain(|rule| !known.rules.contains(rule));
    known.rules.extend(new.rules);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::samples::race;

    #[test]
    fn a_race_stands_for_its_occurrences_and_for_its_halves_in_the_same_tests() {
        let mut half = race("a", &["one", "three"]);
        half.accesses.truncate(1);
        let mut findings = Findings::default();
        let occurrences = [half, race("a", &["two"]), race("a", &["one"])];
        let new = occurrences.map(|race| findings.add(Named { race, ..Named::default() }).is_some());
        assert_eq!(new, [true, true, false]);
        let (races, _) = findings.sorted();
        assert_eq!(races.iter().map(|race| race.tests.join(" ")).collect::<Vec<_>>(), ["one two", "three"]);
    }
}
