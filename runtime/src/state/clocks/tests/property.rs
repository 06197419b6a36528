//! The clocks against the exact model, on seeded random executions.

use std::collections::BTreeSet;

use super::exact::Model;
use super::programs::{Features, execution};
use super::replayer::{Limits, Replayer};

const SEEDS: u64 = 1000;
const PLAIN: Features = Features { uninstrumented_code: false, system: false };
const UNINSTRUMENTED: Features = Features { uninstrumented_code: true, ..PLAIN };
const SYSTEM: Features = Features { system: true, ..PLAIN };
const ALL: Features = Features { uninstrumented_code: true, system: true };

/// Fails on a false report. Returns how many racy words got a report, and how many there were.
fn compare(features: Features, limits: impl Fn(usize) -> Limits) -> (usize, usize) {
    let (mut replayer, mut found, mut racy) = (Replayer::new(), 0, 0);
    for seed in 0..SEEDS {
        let (events, limits) = (execution(seed, features), limits(seed as usize));
        let (model, reports) = (Model::of(&events), replayer.replay(&events, limits));
        if let Some(pair) = reports.iter().find(|&&(first, second)| !model.is_race(first, second)) {
            let listing: String = events.iter().enumerate().map(|line| format!("{line:?}\n")).collect();
            panic!("{listing}seed {seed} with {limits:?}: {pair:?} is no race");
        }
        let word = |index: usize| events[index].access().map(|access| access.0);
        let later = (0..events.len()).filter(|&second| (0..second).any(|first| model.is_race(first, second)));
        racy += later.map(word).collect::<BTreeSet<_>>().len();
        found += reports.iter().map(|pair| word(pair.1)).collect::<BTreeSet<_>>().len();
    }
    (found, racy)
}

fn ample(seed: usize) -> Limits {
    let (keeps_sites, blames) = (seed & 1 != 0, seed & 2 != 0);
    Limits {
        fresh_slots: 32,
        most_slots: 32,
        clock_bytes: 1 << 20,
        atomics_bytes: 1 << 20,
        keeps_sites,
        blames,
    }
}

fn tiny(seed: usize) -> Limits {
    Limits { fresh_slots: seed % 3, most_slots: 2 + seed % 5, clock_bytes: seed % 13 * 64, ..ample(seed) }
}

#[track_caller]
fn assert_share((found, racy): (usize, usize), percent: usize) {
    assert!(racy > SEEDS as usize && found * 100 >= racy * percent, "found {found} of {racy}");
}

#[test]
fn the_clocks_find_nearly_all_races_and_invent_none() {
    assert_share(compare(PLAIN, ample), 99);
}

#[test]
fn unknown_code_only_hides_races() {
    assert_share(compare(UNINSTRUMENTED, ample), 75);
}

#[test]
fn full_tables_only_hide_races() {
    assert_share(compare(PLAIN, tiny), 70);
}

#[test]
fn atomics_that_share_a_clock_only_hide_races() {
    assert_share(compare(PLAIN, |seed| Limits { atomics_bytes: seed % 5 * 64, ..ample(seed) }), 90);
}

#[test]
fn full_tables_and_unknown_code_only_hide_races() {
    assert_share(compare(UNINSTRUMENTED, tiny), 55);
}

#[test]
fn the_allocator_and_the_kernel_hide_few_races() {
    assert_share(compare(SYSTEM, ample), 85);
}

#[test]
fn nothing_invents_a_race_when_all_comes_together() {
    assert_share(compare(ALL, ample), 65);
    assert_share(compare(ALL, tiny), 40);
}
