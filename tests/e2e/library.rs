//! The harness library, as another project's tests would use it.

use kcsan_harness::{Harness, Race, assert_races_snapshot};
use kcsan_tests::project_path;

use crate::support::{Project, until};

fn litmus_race(preset: &str, suite: &str, test: &str) -> Race {
    let target = format!("--target-dir={}/litmus", env!("CARGO_TARGET_TMPDIR"));
    let harness = Harness::new()
        .manifest_path(project_path("tests/fixtures/litmus/Cargo.toml"))
        .cargo_args([target, format!("--test={suite}"), "--quiet".into()])
        .preset(preset)
        .filter(test);
    until(|| {
        harness.test().unwrap().races.into_iter().find(|race| race.accesses.len() == 2).ok_or(test.into())
    })
}

#[test]
fn a_race_between_rust_and_c() {
    insta::assert_snapshot!(litmus_race("strict", "racy", "rust_against_c").title(), @"data-race in litmus::Shared::set / read_long");
}

#[test]
fn a_race_through_an_accessor() {
    assert_races_snapshot!([litmus_race("strict", "racy", "parent_writes_after_spawn")], @r"
    data-race in racy::parent_writes_after_spawn / racy::parent_writes_after_spawn
      racy::parent_writes_after_spawn: CONFIG.set(7);
      racy::parent_writes_after_spawn: let child = thread::spawn(|| CONFIG.get());
    ");
}

#[test]
fn a_missing_release() {
    let race = litmus_race("weak-memory", "missing_release", "c_publishes");
    insta::assert_snapshot!(format!("{}\nblame: {}", race.normalized(), race.blame[0].top().unwrap()), @r"
    data-race in missing_release::c_publishes / publish_relaxed
      missing_release::c_publishes: data.get();
      publish_relaxed: *data = 42;
    blame: publish_relaxed src/native.c:24
    ");
}

#[test]
fn a_contest_hands_its_races_to_the_test() {
    let run = Project::fixture("contest").hunt("test").exiting(0).saying("2 passed");
    assert!(run.outcome.tests.iter().all(|test| test.under_delays.is_none()), "{}", run.text);
}
