//! Races that must be found, and correct code that must be left alone.

use crate::support::{PRESETS, Project, until};

#[test]
fn every_racy_litmus_test_is_reported() {
    Project::fixture("litmus").expect_races("test --fresh --test racy", |_| true);
}

#[test]
fn every_racy_shape_is_reported() {
    Project::fixture("shapes").expect_races("test --fresh --test racy", |_| true);
}

#[test]
fn correct_code_is_silent_under_every_preset() {
    for (fixture, preset) in
        ["litmus", "shapes"].into_iter().flat_map(|name| PRESETS.map(|preset| (name, preset)))
    {
        Project::fixture(fixture)
            .expect_races(&format!("test --fresh --test clean --preset {preset}"), |_| false);
    }
}

#[test]
fn wrong_orderings_are_blamed_with_their_cure() {
    for (suite, cure) in [("missing_release", "Release"), ("missing_acquire", "Acquire")] {
        let line = format!("test --fresh --preset weak-memory --test {suite}");
        for race in Project::fixture("litmus").expect_races(&line, |_| true) {
            assert!(race.accesses.iter().any(|access| access.kind.contains("reordered")), "{race}");
            let blame = &race.blame[0];
            assert_eq!(blame.needs, if blame.ordering == "Relaxed" { cure } else { "AcqRel" }, "{race}");
            let line = blame.top().unwrap().source.as_ref().unwrap().to_lowercase();
            assert!(line.contains(&blame.ordering.to_lowercase()), "{race}");
        }
    }
}

#[test]
fn wrong_orderings_need_the_weak_memory_preset() {
    Project::fixture("litmus").expect_races("test --test missing_release --test missing_acquire", |_| false);
}

#[test]
fn weak_memory_holds_in_an_optimised_build() {
    let shapes = Project::fixture("shapes");
    shapes.expect_races("test --fresh --release --preset weak-memory --test orderings", |_| true);
    shapes.expect_races("test --fresh --release --preset weak-memory --test clean", |_| false);
}

#[test]
fn long_tests_keep_their_order_and_their_blame() {
    let (shapes, line) = (Project::fixture("shapes"), "test --runs 1 --test late_handovers");
    shapes.hunt(line).exiting(0);
    shapes.hunt(&format!("{line} --preset weak-memory many_cells")).exiting(0).saying("some shared a clock");
    let races = shapes.expect_races(&format!("{line} --preset weak-memory -- --skip many_cells"), |name| {
        name.starts_with("weak_")
    });
    assert!(races.iter().all(|race| race.blame[0].needs == "Release"), "{races:?}");
}

#[test]
fn every_weakened_ordering_is_caught() {
    Project::fixture("mutation")
        .expect_races("test --fresh --preset weak-memory", |name| !name.ends_with("unchanged"));
}

#[test]
fn a_stall_that_is_cut_into_invents_nothing() {
    let eager = "--runs 3 --set KCSAN_SKIP_WATCH=20 --set KCSAN_STALL_BUDGET_PERCENT=80";
    Project::fixture("shapes").expect_races(&format!("test --fresh --test interrupted {eager}"), |_| false);
}

#[test]
fn the_optimiser_adds_no_access_to_report() {
    let clang = Project::fixture("shapes").with_target("clang").with_variable("CC", "clang-19");
    for project in [Project::fixture("shapes"), clang] {
        project.expect_races("test --fresh --release --test speculation", |name| name.starts_with("racy"));
    }
}

/// With one run and no `--stress`, which would have everything remembered.
#[test]
fn a_long_test_shows_its_late_races() {
    let mut missing =
        vec!["racy_only_in_the_last_rounds", "racy_once_after_the_loop", "racy_glance_at_what_a_loop_writes"];
    until(|| {
        let line = "test --fresh --preset weak-memory --runs 1 --test long -- --test-threads=1";
        let run = Project::fixture("shapes").hunt_race(line);
        let racing: Vec<&String> = run.outcome.races.iter().flat_map(|race| &race.tests).collect();
        assert!(racing.iter().all(|name| name.starts_with("racy")), "a false report:\n{}", run.text);
        missing.retain(|name| !racing.iter().any(|found| found == name));
        if missing.is_empty() { Ok(()) } else { Err(missing.join(", ")) }
    });
}
