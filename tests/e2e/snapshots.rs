//! Blessing races, and checking later runs against them.

use std::collections::BTreeSet;

use kcsan_tests::{copy_sources, project_path};

use crate::support::{Project, RACY, Run, until};

const SNAPSHOT: &str = "kcsan-snapshots/strict.toml";

fn blessed() -> Project {
    let project = Project::new("", RACY);
    until(|| {
        project.hunt("test --lib --bless").exiting(0);
        project.directory.join(SNAPSHOT).exists().then_some(()).ok_or("a race to bless".into())
    });
    project
}

#[test]
fn a_blessed_race_survives_a_move_an_edit_and_optimisation() {
    let moved = Project::new("", "");
    copy_sources(&blessed().directory, &moved.directory).unwrap();
    moved.write("src/lib.rs", &RACY.replace('\n', "\r\n\r\n"));
    for profile in ["dev", "release"] {
        let hunt = || moved.hunt(&format!("test --lib --fresh --profile {profile}")).exiting(0);
        until(|| hunt().outcome.suppressed.pop().ok_or("the recorded race".into()));
    }
}

#[test]
fn a_new_race_names_only_itself() {
    let project = blessed();
    project.write("src/lib.rs", &format!("{RACY} mod added {{ {RACY} }}"));
    let run = project.hunt_race("test --lib").saying("+[[race]]").not_saying("in demo::first");
    assert!(run.outcome.races.iter().all(|race| race.tests == ["added::racy"]));
}

#[test]
fn a_mended_race_is_noted_or_required_and_goes_only_by_pruning() {
    let project = blessed();
    let recorded = project.read(SNAPSHOT);
    project.write("src/lib.rs", &RACY.replace("scope.spawn(first)", "first()"));
    project.hunt("test --lib --bless").exiting(0).saying("did not show");
    project.write(SNAPSHOT, &recorded.replace("kind =", "required = true\nkind ="));
    project.hunt("test --lib").exiting(66);
    project.write(SNAPSHOT, &recorded);
    project.hunt("test --lib --prune").exiting(0);
    assert!(!project.read(SNAPSHOT).contains("[[race]]"));
}

#[test]
fn shards_merge_into_the_tests_of_one_run() {
    let tests = (0..6)
        .map(|number| format!("/// ```\n/// ```\npub fn f{number}() {{}}\n#[test] fn t{number}() {{}}\n"));
    let project = Project::new("", &tests.collect::<String>());
    let names = |json: &str| {
        let outcome: kcsan_harness::Outcome = serde_json::from_str(&project.read(json)).unwrap();
        outcome.tests.into_iter().map(|test| test.name).collect::<Vec<_>>()
    };
    let run = |line: &str| Run::of(&mut project.command(line));
    for shard in 1..=4 {
        run(&format!("test --partition hash:{shard}/4 --json {shard}.json")).exiting(0);
    }
    run("test --json whole.json").exiting(0);
    run("ci merge 1.json 2.json 3.json 4.json --json merged.json").exiting(0);
    assert_eq!(
        (names("merged.json").len(), BTreeSet::from_iter(names("merged.json"))),
        (12, BTreeSet::from_iter(names("whole.json")))
    );
    run("test --lib --partition count:2/3 --json counted.json").exiting(0);
    assert_eq!(names("counted.json"), ["t1", "t4"]);
    run("ci merge 1.json 2.json 4.json").exiting(2).saying("3/4");
}

#[test]
fn the_examples_race_shows_as_the_readme_says() {
    let example = Project::new("", "");
    copy_sources(&project_path("examples/counter"), &example.directory).unwrap();
    example.hunt_race("test").saying("BUG: KCSAN: data-race in counter::Counter::total / counter_add");
}

#[test]
fn the_first_releases_snapshot_covers_races_that_now_have_two_sides() {
    let run = Project::fixture("released").hunt("test --lib --fresh --preset weak-memory").exiting(0);
    let whole = run.outcome.suppressed.iter().filter(|race| race.accesses.len() == 2);
    let tests: BTreeSet<&String> = whole.flat_map(|race| &race.tests).collect();
    assert!(run.outcome.unseen.is_empty() && !tests.is_empty(), "{}", run.text);
    let elsewhere = Project::new("", "");
    copy_sources(&project_path("tests/fixtures/released"), &elsewhere.directory).unwrap();
    let renamed = elsewhere
        .read("kcsan-snapshots/weak-memory.toml")
        .replace("name = \"raised_with", "name = \"another_with");
    elsewhere.write("kcsan-snapshots/weak-memory.toml", &renamed);
    elsewhere.hunt_race("test --lib --preset weak-memory raised_with");
}
