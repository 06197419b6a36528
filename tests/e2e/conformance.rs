//! What the counterparts of the kernel's cases must report under each preset, and nothing else.
//!
//! The kernel's `novalue_change_exception` has none: it is about functions of its RCU alone.

use std::collections::BTreeSet;

use kcsan_harness::{Race, RaceKind, Status};

use crate::support::{PRESETS, Project, until};

const ALL: &[&str] = &PRESETS;
const STRICT: &[&str] = &["strict", "weak-memory"];
const WEAK: &[&str] = &["weak-memory"];

/// A case, the presets that report it, and the steps on the two sides. Other cases must be silent.
const REPORTS: &[(&str, &[&str], &[&str])] = &[
    ("basic", ALL, &["read_word", "write_word"]),
    ("concurrent_races", ALL, &["flip_first", "flip_first"]),
    ("concurrent_races", ALL, &["flip_second", "flip_second"]),
    ("concurrent_races", ALL, &["flip_third", "flip_third"]),
    ("novalue_change", STRICT, &["read_word", "write_zero"]),
    ("unknown_origin", ALL, &["read_word"]),
    ("write_write_assume_atomic", STRICT, &["write_word", "write_word"]),
    ("write_write_struct", ALL, &["write_block", "write_block"]),
    ("write_write_struct_part", ALL, &["write_block", "write_part"]),
    ("read_plain_atomic_write", ALL, &["read_word", "store"]),
    ("read_plain_atomic_rmw", ALL, &["add", "read_word"]),
    ("assert_exclusive_writer", ALL, &["assert_writer", "store_zero"]),
    ("assert_exclusive_access", ALL, &["assert_access", "load"]),
    ("assert_exclusive_access_writer", ALL, &["assert_access", "assert_writer"]),
    ("assert_exclusive_bits_change", ALL, &["assert_high_bits", "flip_high_bits"]),
    ("assert_exclusive_writer_scoped", ALL, &["assert_writer_scoped", "store_zero"]),
    ("assert_exclusive_access_scoped", ALL, &["assert_access_scoped", "load"]),
    ("jiffies_noreport", STRICT, &["read_volatile", "write_volatile"]),
    ("one_bit_value_change", &["strict", "weak-memory", "kernel"], &["flip_one_bit", "read_word"]),
    ("missing_barrier", WEAK, &["under_lock", "under_lock"]),
    ("atomic_builtins_missing_barrier", WEAK, &["under_lock", "under_lock"]),
];

fn steps(race: &Race) -> Vec<&str> {
    let mut steps: Vec<&str> = race
        .accesses
        .iter()
        .map(|access| access.top().unwrap().function.rsplit("::").next().unwrap())
        .collect();
    steps.sort_unstable();
    steps
}

fn check(preset: &str) {
    let expected: BTreeSet<(String, Vec<&str>)> = REPORTS
        .iter()
        .filter(|(_, presets, _)| presets.contains(&preset))
        .flat_map(|(case, _, steps)| {
            ["rust", "c"].map(|language| (format!("{language}::{case}"), steps.to_vec()))
        })
        .collect();
    let (mut missing, mut selection) = (expected.clone(), String::new());
    until(|| {
        let run = Project::fixture("conformance")
            .hunt(&format!("test --fresh --runs 4 --preset {preset} {selection}"));
        let tests = &run.outcome.tests;
        assert!(!tests.is_empty() && tests.iter().all(|test| test.status == Status::Passed), "{}", run.text);
        for (race, test) in
            run.outcome.races.iter().flat_map(|race| race.tests.iter().map(move |test| (race, test)))
        {
            let seen = steps(race);
            // A write that began before the watchpoint was set shows only as a changed value.
            let explains = |(case, steps): &(String, Vec<&str>)| {
                case == test && (*steps == seen || (seen.len() == 1 && steps.contains(&seen[0])))
            };
            assert!(expected.iter().any(explains), "{test} must not report:\n{race}");
            assert_eq!(race.kind == RaceKind::Assert, test.contains("::assert_"), "{race}");
            assert_eq!(race.blame.is_empty(), !test.contains("missing_barrier"), "{race}");
            missing.retain(|(case, steps)| (case, steps) != (test, &seen));
        }
        let tests: Vec<&str> = missing.iter().map(|(test, _)| test.as_str()).collect();
        selection = format!("-- --exact {}", tests.join(" "));
        if missing.is_empty() { Ok(()) } else { Err(format!("{missing:?}")) }
    });
}

#[test]
fn strict() {
    check("strict");
}

#[test]
fn weak_memory() {
    check("weak-memory");
}

#[test]
fn permissive() {
    check("permissive");
}

#[test]
fn kernel() {
    check("kernel");
}

#[test]
fn annotations_build_and_pass_without_the_detector() {
    let project = Project::fixture("conformance");
    let mut plain = project.prepare(kcsan_tests::cargo(&project.directory));
    plain.env("CPATH", kcsan_tests::project_path("runtime/include"));
    crate::support::Run::of(plain.arg("test")).exiting(0).not_saying("warning");
}
