//! `cargo kcsan explore`: bugs that need a rare schedule, their stories and their replays.
//!
//! Each search has a seed and a number of runs, so the load of the machine does not decide what it finds.

use std::fs::File;

use kcsan_harness::{Harness, Outcome, Status, TestResult};
use kcsan_tests::{copy_sources, project_path};

use crate::support::{Project, Run, until};

/// A search ends at the first failure, which comes far sooner.
const UNTIL_IT_FAILS: &str = "--seed 1 --runs 5000";

/// `loses_an_update` and `races_in_a_window` need a preemption each.
const RARE_BUGS: &str = r#"
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
fn twice(work: impl Fn() + Sync) { std::thread::scope(|scope| { scope.spawn(&work); scope.spawn(&work); }) }
#[test] fn loses_an_update() {
    let count = AtomicU32::new(0);
    twice(|| count.store(count.load(SeqCst) + 1, SeqCst));
    assert_eq!(count.into_inner(), 2);
}
static mut TOTAL: u64 = 0;
fn add() { unsafe { TOTAL += 1 } }
#[test] fn races_in_a_window() {
    let is_taken = AtomicU32::new(0);
    twice(|| if is_taken.load(SeqCst) == 0 { is_taken.store(1, SeqCst); add() });
}
"#;

fn explore(line: &str) -> Run {
    Project::fixture("schedules").hunt(&format!("explore --fresh {line}"))
}

#[track_caller]
fn result<'a>(run: &'a Run, name: &str) -> &'a TestResult {
    run.outcome.tests.iter().find(|test| test.name == name).expect(&run.text)
}

#[track_caller]
fn word<'a>(run: &'a Run, name: &str) -> &'a str {
    result(run, name).schedule.as_ref().expect(&run.text)
}

#[track_caller]
fn assert_tells(run: &Run, name: &str, parts: &[&str]) {
    let output = result(run, name).output.as_deref().unwrap_or_default();
    for part in parts {
        assert!(output.contains(part) && run.text.contains(part), "no `{part}` for {name} in:\n{output}");
    }
}

/// All tests fail in a chosen schedule, and none is taken for a data race.
#[track_caller]
fn find_all(line: &str, count: usize) -> Run {
    let run = explore(&format!("{UNTIL_IT_FAILS} {line}")).exiting(101);
    let is_found = |test: &&TestResult| test.status.is_failure() && test.schedule.is_some();
    assert_eq!(run.outcome.tests.iter().filter(is_found).count(), count, "{}", run.text);
    run
}

fn escape(test: &TestResult) -> Option<&str> {
    test.exploration.as_ref()?.not_explored.as_deref()
}

#[test]
fn bugs_that_need_a_rare_schedule_are_found_and_told() {
    let run = find_all("--test rare_schedules", 27);
    assert_tells(
        &run,
        "maximum_is_overwritten",
        &[
            "tests/rare_schedules.rs:19  if highest.load(SeqCst) < number + 1 {  => reads 0",
            "PREEMPTED before tests/rare_schedules.rs:20",
            "=> writes 1",
            "the maximum was lost",
            &format!("--replay={}", word(&run, "maximum_is_overwritten")),
        ],
    );
    assert_tells(&run, "c_reference_dropped_twice", &["PREEMPTED before src/posix.c:"]);

    let deadlock = result(&run, "three_philosophers").output.as_deref().unwrap();
    let (_, stacks) = deadlock.split_once("deadlock: every thread waits").expect(deadlock);
    assert_eq!(stacks.matches("| let _right = forks").count(), 3, "{deadlock}");
    assert_tells(&run, "ticket_is_drawn_twice", &["endless spin", "while serving.load(SeqCst) != ticket"]);

    for (name, status) in [
        ("cpp_queue_closed_too_soon", Status::Failed),
        ("locks_are_taken_in_hash_order", Status::TimedOut),
        ("pointer_is_checked_and_loaded_again", Status::Crashed),
        ("second_claim_goes_unnoticed", Status::Failed),
    ] {
        let line = format!("--test rare_schedules --replay {} -- --exact {name}", word(&run, name));
        let replay = explore(&line).exiting(101).not_saying("left its schedule");
        assert_eq!((run.status(name), replay.status(name), result(&replay, name).runs), (status, status, 1));
    }
}

#[test]
fn stale_reads_are_found_only_under_weak_memory_and_their_fix_is_named() {
    let run = find_all("--test stale_reads --preset weak-memory", 7);
    let fix = "use Release in place of Relaxed for the store at tests/stale_reads.rs:15";
    assert_tells(&run, "length_is_published_without_release", &["STALE", "fix for this schedule", fix]);
    assert_tells(
        &run,
        "c_claims_without_a_fence",
        &["add fence(SeqCst) before the operation at src/posix.c:"],
    );
    // Real threads may show these bugs too, so the first run's verdict is left aside.
    let strict = explore("--test stale_reads --seed 1 --runs 60");
    let is_quiet = |test: &&TestResult| test.schedule.is_none() && test.runs == 60;
    assert_eq!(strict.outcome.tests.iter().filter(is_quiet).count(), 7, "{}", strict.text);
}

#[test]
fn correct_programs_pass() {
    // They wait in calls that the scheduler does not take over, or for real time.
    let may_escape = [
        "c_standard_threads",
        "c_timed_rwlock_and_join",
        "cpp_future",
        "cpp_initialisers",
        "cpp_timed_waits",
        "file_is_not_from_the_future",
        "kernel_timer_is_awaited",
        "slow_child_under_a_timeout",
    ];
    let run =
        explore("--test correct --preset weak-memory --seed 1 --runs 12 -- --skip spin_counts").exiting(0);
    assert!(run.outcome.tests.len() >= 40 && run.outcome.suppressed.is_empty(), "{}", run.text);
    for test in run.outcome.tests.iter().filter(|test| !may_escape.contains(&&*test.name)) {
        assert!(test.exploration.is_some() && escape(test).is_none(), "{}:\n{}", test.name, run.text);
    }
}

/// Each schedule in which the other thread sleeps runs into the limit of steps, so there are few.
#[test]
fn a_spin_is_not_endless_while_another_thread_sleeps() {
    let run = explore("--test correct --seed 1 --runs 3 spin_counts -- --test-threads=1").exiting(0);
    assert!(run.outcome.tests[0].exploration.is_some(), "{}", run.text);
}

#[test]
fn what_escapes_the_scheduler_is_named_and_does_not_fail() {
    let scratch = tempfile::tempdir().unwrap();
    let project =
        Project::fixture("schedules").with_variable("NEW_FILE", scratch.path().join("new").to_str().unwrap());
    let run = project.hunt("explore --test escapes --seed 1 --runs 2").exiting(0).not_saying("replay it");
    for (name, reason) in [
        ("too_long", "too long"),
        ("blocks_unseen", "blocks where the scheduler cannot see"),
        ("signal_at_any_time", "a signal that comes at any time"),
        ("cannot_be_run_twice", "cannot be run twice"),
    ] {
        let given = escape(result(&run, name)).unwrap_or_default();
        assert!(given.contains(reason), "{name}:\n{}", run.text);
        assert!(run.text.contains(&format!("not explored: {name}: {given}")), "{}", run.text);
    }
}

#[test]
fn a_schedule_replays_in_another_checkout_and_for_nothing_else() {
    let (project, name) = (Project::new("", RARE_BUGS), "loses_an_update");
    let found = project.hunt(&format!("explore --lib {UNTIL_IT_FAILS} {name}")).exiting(101);
    let word = word(&found, name);

    let mut moved = Project::new("", "");
    moved.directory.push("a/deeper/checkout");
    copy_sources(&project.directory, &moved.directory).unwrap();
    for checkout in [&project, &moved] {
        let replay = checkout.hunt(&format!("explore --lib --fresh --replay {word} {name}")).exiting(101);
        let (again, first) = (result(&replay, name), result(&found, name));
        assert_eq!((again.status, again.runs, &again.story), (Status::Failed, 1, &first.story));
    }

    let refusal = |line: String| project.hunt(&format!("explore --lib --replay {line}")).exiting(2);
    refusal(format!("{word} --preset weak-memory {name}")).saying("found without `--preset weak-memory`");
    refusal(format!("{word} races_in_a_window")).saying("the schedule is");
    refusal(format!("{} {name}", &word[..word.len() - 2])).saying("not given a whole schedule");
    project.write("src/lib.rs", &RARE_BUGS.replace("+ 1", "+ 2"));
    refusal(format!("{word} {name}")).saying("for another build");
}

#[test]
fn a_race_in_a_schedule_is_replayed_filtered_and_blessed() {
    let (project, name) = (Project::new("", RARE_BUGS), "races_in_a_window");
    let search = |options: &str| project.hunt(&format!("explore --lib --seed 1 --runs 100 {options} {name}"));
    let found = search("").exiting(66);
    let replay = project.hunt(&format!("explore --lib --replay {} {name}", word(&found, name))).exiting(66);
    assert_eq!((&replay.outcome.races[0].id, result(&replay, name).runs), (&found.outcome.races[0].id, 1));

    project.write_manifest("[package.metadata.kcsan]\nsuppress = ['demo::add']");
    assert!(!search("").exiting(0).outcome.suppressed.is_empty());
    project.write_manifest("");
    search("--bless").exiting(0);
    assert!(project.read("kcsan-snapshots/strict.toml").contains("demo::add"));
    assert!(!search("").exiting(0).outcome.suppressed.is_empty());
}

#[test]
fn ctrl_c_keeps_the_failures_so_far() {
    let later = r#"#[test] fn never_fails() {
        std::thread::spawn(|| ()).join().unwrap();
        std::io::Write::write_all(&mut std::fs::File::options().append(true).open("runs").unwrap(), b".").unwrap();
    }"#;
    let project = Project::new("", RARE_BUGS);
    project.write("tests/later.rs", later);
    project.write("runs", "");
    let mut command =
        project.command("explore --tests --seed 1 --duration 1h --json result.json -- --skip races_in");
    let log = File::create(project.directory.join("log")).unwrap();
    let mut tool = command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
    let is_under_way =
        || project.read("log").contains("test loses_an_update") && project.read("runs").len() > 20;
    until(|| is_under_way().then_some(()).ok_or_else(|| project.read("log")));
    // SAFETY: it only signals our own child.
    unsafe { libc::kill(tool.id() as libc::pid_t, libc::SIGINT) };
    let code = tool.wait().unwrap().code();
    let outcome = Outcome::read_json(&project.directory.join("result.json")).unwrap();
    let run = Run { code, text: project.read("log"), outcome }.exiting(101).saying("PREEMPTED");
    assert!(run.outcome.interrupted && run.text.contains(word(&run, "loses_an_update")));
    assert!(run.status("never_fails") == Status::Passed && result(&run, "never_fails").runs > 10);
}

#[test]
fn the_library_explores_and_replays() {
    let harness = Harness::new()
        .manifest_path(project_path("tests/fixtures/schedules/Cargo.toml"))
        .cargo_args([format!("--target-dir={}/schedules", env!("CARGO_TARGET_TMPDIR"))])
        .cargo_args(["--test=rare_schedules", "--quiet"])
        .filter("neither_owner_unwraps");
    let found = harness.clone().seed(1).runs(5000).explore().unwrap().tests.remove(0);
    let again = harness.replay(found.schedule.unwrap()).explore().unwrap().tests.remove(0);
    assert_eq!((found.status, again.status, again.runs), (Status::Failed, Status::Failed, 1));
}

#[test]
fn a_doctest_with_threads_is_explored() {
    let run = explore("--doc --seed 1 --runs 20").exiting(0);
    let exploration = run.outcome.tests[0].exploration.as_ref().expect(&run.text);
    assert!(exploration.schedules == 20 && exploration.distinct > 1, "{}", run.text);
}

#[test]
fn a_test_on_a_pool_that_another_has_started_is_explored() {
    let tests = "use std::sync::{LazyLock, mpsc};
        static POOL: LazyLock<mpsc::Sender<mpsc::Sender<()>>> = LazyLock::new(|| {
            let (sender, jobs) = mpsc::channel::<mpsc::Sender<()>>();
            std::thread::spawn(move || for job in jobs {
                std::thread::sleep(std::time::Duration::from_millis(300));
                job.send(()).unwrap();
            });
            sender
        });
        fn use_pool() { let (job, done) = mpsc::channel(); POOL.send(job).unwrap(); done.recv().unwrap() }
        #[test] fn first() { use_pool() }
        #[test] fn second() { use_pool() }";
    let run = Project::new("", tests).hunt("explore --lib --runs 3 -- --test-threads 1").exiting(0);
    assert_eq!(run.outcome.tests.iter().filter(|test| test.exploration.is_some()).count(), 2, "{}", run.text);
}
