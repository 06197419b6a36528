//! Exit code 0 must mean that the tests were checked, and held.

use kcsan_harness::Status;

use crate::support::{Project, Run, until};

fn hunt(line: &str) -> Run {
    let state = tempfile::tempdir().unwrap();
    let project = Project::fixture("verdicts").with_variable("STATE", state.path().to_str().unwrap());
    project.hunt(&format!("test --fresh {line}"))
}

/// Repeats while all is quiet.
fn hunt_until(line: &str, code: i32) -> Run {
    until(|| Some(hunt(line)).filter(|run| run.code != Some(0)).ok_or(format!("exit code {code}")))
        .exiting(code)
}

fn racing_tests(run: &Run) -> Vec<&str> {
    run.outcome.tests.iter().filter(|test| !test.races.is_empty()).map(|test| test.name.as_str()).collect()
}

#[test]
fn a_failure_that_never_comes_again_counts_also_beside_another_binary() {
    hunt("--test cases golden").exiting(101).saying("wrote a new golden file");
    let run = hunt("-- golden left_takes");
    assert_eq!(run.status("golden_file_is_missing"), Status::Failed, "{}", run.text);
}

#[test]
fn a_failure_counts_if_any_test_fails_in_the_control_or_chance_explains_it() {
    hunt("--test cases collide -- --test-threads 2").exiting(101).saying("the device is busy");
    hunt("--test cases unlucky").exiting(101).saying("an unlucky input");
}

#[test]
fn a_neighbour_that_fails_by_itself_excuses_nothing() {
    let project = Project::new("", "");
    let once = r#"#[test] fn once() {
        std::thread::sleep(std::time::Duration::from_millis(100));
        assert!(std::fs::create_dir("once").is_err());
    }"#;
    let often = r#"#[test] fn often() {
        let run = (0..).find(|run: &u32| std::fs::create_dir(run.to_string()).is_ok());
        assert!(run.is_some_and(|run| run != 1 && (run < 4 || run % 2 == 1)));
    }"#;
    project.write("tests/once.rs", once);
    project.write("tests/often.rs", often);
    assert_eq!(project.hunt("test --test once --test often").exiting(101).status("once"), Status::Failed);
}

#[test]
fn a_test_on_its_own_is_captured() {
    hunt("--test cases prints_beside --runs 3").exiting(0).not_saying("warning");
}

#[test]
fn a_test_that_a_daemon_will_wake_is_not_deadlocked() {
    hunt("--test cases daemon --runs 1").exiting(0).not_saying("deadlock");
}

#[test]
fn a_bad_number_of_test_threads_fails_as_under_cargo() {
    let project = Project::fixture("verdicts").with_variable("RUST_TEST_THREADS", "many");
    project.hunt("test --test cases one_thread").exiting(101).saying("RUST_TEST_THREADS is `many`");
    project.hunt("test --test cases one_thread -- --test-threads 1").exiting(0);
}

#[test]
fn a_race_that_only_the_first_run_has_is_reported() {
    hunt_until("--test cases cold_cache", 66).saying("src/lib.rs:16");
}

#[test]
fn a_deadlock_under_delays_fails_with_each_threads_stack() {
    let run = hunt_until("--test cases opposite_orders --stress --duration 2s --seed 7", 101);
    assert_eq!(
        run.text.matches("locks_in_opposite_orders::{closure} tests/cases.rs").count(),
        3,
        "{}",
        run.text
    );
    run.saying("deadlock: every thread waits");
}

#[test]
fn a_crash_in_a_further_run_fails_with_its_stack_and_a_command() {
    until(|| {
        let run = hunt_until("--test cases pointer_checked --stress --duration 2s", 101);
        let run = run.saying("SIGSEGV").saying("loaded_again::{closure} tests/cases.rs");
        // On a busy machine it can crash in the first run too.
        let is_shrunk = run.outcome.tests[0].schedule.as_ref().is_some_and(|word| word.len() < 100);
        (is_shrunk && run.text.contains("replay it: cargo kcsan explore")).then_some(()).ok_or(run.text)
    });
}

#[test]
fn tests_that_hang_only_together_fail() {
    let run = hunt_until("--test cases hang_together -- --test-threads 2", 101).saying("deadlock");
    assert_eq!(run.status("(tests together)"), Status::TimedOut);
}

#[test]
fn a_wait_with_a_limit_is_no_deadlock() {
    hunt("--test cases long_wait").exiting(0);
}

#[test]
fn an_assertion_under_delays_is_counted_and_can_be_made_to_fail() {
    let line = "--test cases delayed::assertion --runs 2";
    hunt(line).exiting(0).saying("; 1 passed only undisturbed");
    hunt(&format!("{line} --set KCSAN_FAIL_UNDER_DELAYS=y")).exiting(101).saying("repeat it: ");
}

#[test]
fn a_test_that_cannot_run_again_is_not_blamed_on_delays() {
    hunt("--test cases cannot_run --runs 2")
        .exiting(0)
        .saying("does not bear being run again")
        .not_saying("delays");
}

#[test]
fn a_test_that_ends_its_process_hides_no_other() {
    let run = hunt("--test cases cut_short").exiting(101).saying("last words").saying("still run");
    let statuses: Vec<Status> = run.outcome.tests.iter().map(|test| test.status).collect();
    assert_eq!(statuses, [Status::Crashed, Status::Passed, Status::Passed, Status::Failed], "{}", run.text);
    run.saying("cases::cut_short::a_aborts tests/cases.rs");
}

#[test]
fn races_go_to_their_own_tests_by_whole_names_and_through_children() {
    let run = until(|| {
        let run = hunt("--test cases a_module_with");
        let racing: Vec<&str> =
            racing_tests(&run).iter().filter_map(|name| name.rsplit("::").next()).collect();
        let expected = ["child_with_an_empty_environment", "racy"];
        assert!(racing.iter().all(|name| expected.contains(name)), "{}", run.text);
        if racing == expected { Ok(run) } else { Err(run.text) }
    });
    let run = run.saying("(a worker with a long name)").saying("2 raced, 2 passed");
    run.saying("the child process `true`").not_saying("the child process `verdicts`");
}

#[test]
fn two_tests_that_race_with_each_other_are_both_named() {
    let run = hunt_until("--test cases across_tests -- --test-threads 2", 66);
    assert_eq!(racing_tests(&run), ["across_tests::a_writes", "across_tests::c_reads"]);
}

#[test]
fn tests_that_share_a_file_under_cargo_are_checked_with_no_flag() {
    let run =
        hunt_until("--test cases turns --runs 4", 66).saying("1 raced, 1 passed").not_saying("a collision");
    assert_eq!(racing_tests(&run), ["turns::racy"]);
    hunt_until("--test left --test right", 66)
        .saying("2 raced, 0 passed, 0 failed")
        .not_saying("a collision");
}

#[test]
fn a_run_that_checked_nothing_says_why() {
    for (line, cause) in [
        ("no_such_test", "no test matched"),
        ("turns::racy --set KCSAN_EARLY_ENABLE=n", "detection was never switched on"),
        ("one_thread", "no test ran two threads"),
    ] {
        hunt(&format!("--test cases {line}"))
            .exiting(0)
            .saying(&format!("warning: nothing was checked: {cause}"));
    }
    hunt("--test cases turns::quiet").exiting(0).not_saying("warning: nothing");
}

#[test]
fn libtests_own_arguments_do_what_they_do_there() {
    hunt("--test cases -- --help").exiting(0).saying("--test-threads").saying("0 passed");
    hunt("--test cases -- --test-threads 0").exiting(101).saying("--test-threads must not be 0");
    let log = tempfile::NamedTempFile::new().unwrap();
    hunt(&format!("--test cases one_thread -- --logfile {}", log.path().display())).exiting(0);
    assert_eq!(std::fs::read_to_string(log).unwrap(), "ok one_thread\n");
}

#[test]
fn a_manifest_sets_the_duration_and_its_near_misses_are_named() {
    let tables =
        "[dependencies]\nmy-helper.path = 'helper'\n[package.metadata.cargo-kcsan]\npreset = 'kernel'
        [package.metadata.kcsan]\nduration = '100s'\nuninstrumented-packages = ['my_helper', 'my-helpr']";
    let project = Project::new(tables, "#[test] fn quick() {}");
    project.write("helper/Cargo.toml", "[package]\nname = 'my-helper'\nedition = '2021'");
    project.write("helper/src/lib.rs", "");
    let run =
        project.hunt("test --lib --runs 2").exiting(0).saying("`[package.metadata.cargo-kcsan]` is not read");
    let run =
        run.saying("`my-helpr` in `uninstrumented-packages` matches no package").not_saying("`my_helper` in");
    assert!(run.outcome.checked.not_instrumented.contains(&"my_helper".into()));
    project.write_manifest("[package.metadata.kcsan]\nduration = '300ms'");
    assert!(project.hunt("test --lib").exiting(0).outcome.tests[0].seconds >= 0.3);
}
