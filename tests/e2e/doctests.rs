//! Races in doctests: their lines, their identities, and what rustdoc accepts.

use crate::support::Project;

/// The same race in two doctests of one item, the second with its own `main`.
const LIBRARY: &str = r#"/// ```
/// static mut VALUE: u64 = 0;
/// std::thread::scope(|scope| {
///     scope.spawn(|| unsafe { VALUE = 1 });
///     scope.spawn(|| unsafe { VALUE = 2 });
/// });
/// ```
///
/// ```
/// #![allow(unused)]
/// # static mut VALUE: u64 = 0;
/// # fn main() { std::thread::scope(|scope| {
///     scope.spawn(|| unsafe { VALUE = 1 });
///     scope.spawn(|| unsafe { VALUE = 2 });
/// # }) }
/// ```
pub fn racy() {}

/// ```compile_fail,E0277
/// let stale: u32 = "this is E0308";
/// ```
pub fn refused() {}
"#;

/// As version 0.1.0 recorded a race at the fifth and sixth line of a doctest's program.
const OLD_ENTRY: &str = r#"format = 1

[[race]]
kind = "data-race"
tests = [{ name = "src/lib.rs - OWNER", binary = "demo::doc" }]
accesses = [
    { function = "rust_out::main", statement = "scope.spawn(|| unsafe { VALUE = 2 });" },
    { function = "rust_out::main", statement = "});" },
]
"#;

#[test]
fn each_doctest_has_its_own_race_at_its_true_lines() {
    let races = Project::new("", LIBRARY).expect_races("test --doc", |name| name.contains("racy"));
    let mut found: Vec<(Vec<u32>, &str)> = Vec::new();
    for race in races.iter().filter(|race| race.accesses.len() == 2) {
        let mut lines: Vec<u32> = race.accesses.iter().filter_map(|access| access.top()?.line).collect();
        lines.sort_unstable();
        assert!(
            race.accesses.iter().all(|access| access.site.statement.starts_with("scope.spawn")),
            "{race}"
        );
        found.push((lines, &race.accesses[0].site.function));
    }
    found.sort();
    found.dedup();
    assert_eq!(
        found,
        [(vec![4, 5], "{src/lib.rs - racy}::main"), (vec![13, 14], "{src/lib.rs - racy #2}::main")]
    );
}

#[test]
fn an_entry_of_the_first_release_covers_its_own_doctest_and_no_other() {
    let first = LIBRARY.split("///\n").next().unwrap();
    let project = Project::new("", &format!("{first}pub fn racy() {{}}"));
    project.write("kcsan-snapshots/strict.toml", &OLD_ENTRY.replace("OWNER", "other"));
    project.hunt_race("test --doc");
    project.write("kcsan-snapshots/strict.toml", &OLD_ENTRY.replace("OWNER", "racy"));
    crate::support::until(|| {
        let run = project.hunt("test --doc").exiting(0).not_saying("new races");
        if run.outcome.suppressed.is_empty() { Err(run.text) } else { Ok(run.not_saying("did not show")) }
    });
}

#[test]
fn a_doctest_that_does_not_compile_is_explained_in_words() {
    let library =
        "#![allow(broken_intra_doc_links)]\n/// ```\n/// let count: u32 = ();\n/// ```\npub fn wrong() {}";
    let run = Project::new("", library).hunt("test --doc").exiting(101);
    run.saying("error[E0308]: mismatched types").not_saying("$message_type");
}
