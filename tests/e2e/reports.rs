//! Whole reports, as a user reads them.

use kcsan_harness::LocationKind;
use serde_json::Value;

use crate::support::{Project, RACY, Run};

/// The fixture fixes the order of each race's accesses.
fn hunt(test: &str, options: &str) -> Run {
    let line = format!("test --preset weak-memory --runs 1 --seed 1 {options} -- --exact {test}");
    Project::fixture("reports").hunt_race(&line)
}

/// The report, without what differs between runs, machines and versions of std.
fn report(run: &Run) -> String {
    let race = &run.outcome.races[0];
    let lines = run.text.lines().skip_while(|line| !line.starts_with("BUG:"));
    let lines =
        lines.take_while(|line| !line.starts_with("====")).map(|line| match line.split_once(" library/") {
            Some(_) => " (a frame of std)",
            None if line.starts_with("Reported by cargo-kcsan ") => {
                "Reported by (the version and the system)"
            }
            None => line,
        });
    let mut text = lines.collect::<Vec<_>>().join("\n");
    let owner = race.location.as_ref().and_then(|location| location.thread);
    for (thread, name) in race.accesses.iter().map(|access| access.thread).chain(owner).zip(["A", "B", "C"]) {
        text = text.replace(&format!("task {thread}"), &format!("task {name}"));
    }
    for access in &race.accesses {
        text = text.replace(&format!("{:#x}", access.address), "ADDRESS");
        text = text.replace(&format!("cpu {}:", access.cpu), "cpu N:");
    }
    text
}

#[test]
fn a_report_names_the_memory_the_threads_the_locks_and_the_blame() {
    for test in ["heap", "freed", "stack", "thread_local", "one_lock", "two_locks", "beside_a_channel"] {
        insta::assert_snapshot!(test, report(&hunt(test, "")));
    }
}

#[test]
fn programs_and_the_summary_get_the_same_facts() {
    let sarif = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    let run = hunt("two_locks", &format!("--full-stacks --sarif {}", sarif.display()));
    let race = run.outcome.races[0].clone();
    let location = race.location.unwrap();
    assert_eq!((location.kind, location.size, location.offset), (LocationKind::Heap, Some(16), Some(8)));
    assert_eq!(race.accesses[1].locks.as_ref().unwrap()[0].taken_by, "RwLock::read");
    run.saying("the block was allocated at:")
        .saying(&format!("race: {} at src/lib.rs:23 / src/lib.rs:23", race.id))
        .saying("1 raced, 0 passed, 0 failed");
    let log: Value = serde_json::from_slice(&std::fs::read(sarif).unwrap()).unwrap();
    let result = &log["runs"][0]["results"][0];
    assert!(result["message"]["text"].as_str().unwrap().contains("locks: each holds a different one"));
    let related = result["relatedLocations"].as_array().unwrap();
    let allocation = related.iter().find(|place| place["message"]["text"] == "the block was allocated here");
    assert_eq!(
        allocation.unwrap()["physicalLocation"]["region"]["startLine"],
        location.frames.last().unwrap().line.unwrap()
    );
}

#[test]
fn strict_names_a_conflict_that_only_a_relaxed_operation_ordered() {
    let fixture = Project::fixture("reports");
    let run = fixture.hunt("test --runs 1 -- --exact heap").exiting(0);
    run.saying("seems to order reports::deposit src/lib.rs:23 before reports::deposit src/lib.rs:23");
    fixture.hunt("test --runs 1 -- --exact released").exiting(0).not_saying("seems to order");
}

#[test]
fn the_command_to_repeat_keeps_the_toolchain() {
    let project = Project::new("", RACY);
    // Without rustup, the variable has no other effect.
    let name = std::env::var("RUSTUP_TOOLCHAIN").unwrap_or("stable".into());
    let mut command = project.command("test --lib");
    command.env("RUSTUP_TOOLCHAIN", &name).env("RUSTUP_TOOLCHAIN_SOURCE", "cli");
    Run::of(&mut command).exiting(66).saying(&format!("hunt it again: cargo +{name} kcsan test"));
}
