//! `cargo kcsan orderings`.

use kcsan_harness::OrderingStatus;

use crate::support::{Project, Run, until};

/// The file, line and status of each half, as the fixture's comments have them.
fn expected(project: &Project) -> Vec<(String, u32, String)> {
    let of_file = |file: &str| {
        let text = project.read(file);
        let comments =
            text.lines().zip(1..).filter_map(|(line, number)| Some((line.split_once(" // ")?.1, number)));
        let statuses = comments
            .flat_map(|(words, number)| words.split(' ').map(move |word| (file.into(), number, word.into())));
        statuses.collect::<Vec<_>>()
    };
    ["src/flag.c", "src/lib.rs"].into_iter().flat_map(of_file).collect()
}

#[test]
fn each_half_is_needed_untested_or_not_run_and_a_race_that_is_there_anyway_needs_none() {
    let project = Project::fixture("orderings");
    let expected = expected(&project);
    let run = until(|| {
        let run = project.hunt("orderings --lib --fresh");
        let entries = run.outcome.orderings.iter().flatten();
        let word = |status| serde_json::to_value(status).unwrap().as_str().unwrap().to_owned();
        let found: Vec<_> =
            entries.map(|entry| (entry.file.clone(), entry.line, word(entry.status))).collect();
        assert_eq!(found.len(), expected.len(), "{}", run.text);
        let is_honest = |(found, expected): (&(_, _, String), _)| found == expected || found.2 == "untested";
        assert!(found.iter().zip(&expected).all(is_honest), "{}", run.text);
        if found == expected && run.code == Some(66) { Ok(run) } else { Err(run.text) }
    });
    assert!(run.outcome.races.iter().all(|race| race.tests == ["tests::racy"]));
    let mut needed =
        run.outcome.orderings.iter().flatten().filter(|entry| entry.status == OrderingStatus::Needed);
    assert!(needed.all(|entry| entry.test.is_some() && entry.accesses.len() == 2));
    run.saying("6 of 15 orderings are tested")
        .saying("self.flag.store(false, Release);")
        .saying("no advice to weaken");
}

#[test]
fn too_few_tested_orderings_fail_a_job_and_show_in_its_summary() {
    let (project, summary) = (Project::fixture("orderings"), tempfile::NamedTempFile::new().unwrap());
    let mut command = project.command("orderings --lib --fail-under 90 hand_over");
    command.env("GITHUB_ACTIONS", "true").env("GITHUB_STEP_SUMMARY", summary.path());
    Run::of(&mut command).exiting(1).saying("under 90%");
    assert!(std::fs::read_to_string(summary.path()).unwrap().contains(" of 15 orderings are tested"));
    project.hunt("orderings --lib --fail-under 0 hand_over").exiting(0);
    project.hunt("orderings --fail-under 101").exiting(2).saying("from 0 to 100");
    project.hunt("orderings --preset strict").exiting(2).saying("weak-memory");
}

#[test]
fn the_tests_own_atomics_can_be_left_out_and_none_of_none_is_too_few() {
    let own = "{ std::sync::atomic::AtomicBool::new(true).load(std::sync::atomic::Ordering::Acquire); }";
    let project =
        Project::new("", &format!("#[cfg(test)] fn helper() {own}\n#[test] fn unit() {{ helper() }}"));
    project.write("tests/outer.rs", &format!("#[test] fn outer() {own}"));
    project.hunt("orderings --tests").exiting(0).saying("0 of 2 orderings");
    project.hunt("orderings --tests --exclude-tests --fail-under 1").exiting(1).saying("0 of 0 orderings");
    Project::fixture("orderings")
        .hunt("orderings --lib --exclude-tests hand_over")
        .saying(" of 15 orderings");
}
