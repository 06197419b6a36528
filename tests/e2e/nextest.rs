//! `cargo kcsan nextest run`, with the real nextest.

use std::os::unix::process::CommandExt;
use std::process::Stdio;

use kcsan_harness::{Outcome, Status};

use crate::support::{Project, RACY, Run, until};

fn nextest(project: &Project, line: &str) -> Run {
    let mut run = Run::of(&mut project.command(&format!("nextest run --json result.json {line}")));
    let json = std::fs::read(project.directory.join("result.json")).unwrap_or_default();
    run.outcome = serde_json::from_slice(&json).unwrap_or_default();
    run
}

fn until_race(project: &Project, line: &str) -> Run {
    until(|| {
        let run = nextest(project, line);
        if run.code == Some(66) { Ok(run) } else { Err(run.exiting(0).text) }
    })
}

#[test]
fn a_race_fails_its_test_unless_it_is_accounted_for() {
    let project = Project::new("", &format!("{RACY} #[test] fn sound() {{}}"));
    let run = until_race(&project, "--no-fail-fast --preset weak-memory");
    let verdict =
        |name: &str, word: &str| run.text.lines().any(|line| line.contains(word) && line.ends_with(name));
    assert!(verdict("demo racy", "FAIL [") && verdict("demo sound", "PASS ["), "{}", run.text);
    assert!(run.outcome.races.iter().all(|race| race.tests == ["racy"]));
    assert_eq!((run.outcome.preset.as_str(), run.outcome.tests.len()), ("weak-memory", 2));
    run.saying("BUG: KCSAN: data-race in demo::").saying("hunt it again: cargo kcsan test");
    nextest(&project, "-E test(sound)").exiting(0).saying("1 test run: 1 passed");

    let suppressing =
        |line| until(|| nextest(&project, line).exiting(0).outcome.suppressed.pop().ok_or("it".into()));
    project.write_manifest("[package.metadata.kcsan]\nblacklist = ['first', 'second']");
    assert!(suppressing("racy").suppressed_by.unwrap().rule.starts_with("blacklist"));
    project.write_manifest("");
    for line in ["--bless", ""] {
        assert_eq!(suppressing(line).suppressed_by.unwrap().rule, "snapshot");
    }
}

#[test]
fn nextests_configuration_applies() {
    let tests = r#"
        #[test] fn grouped() {
            assert_eq!(std::env::var("NEXTEST_TEST_GROUP").unwrap(), "serial");
            assert!(std::env::var("BY_RUNNER").is_ok() && std::env::var("RUSTC_WRAPPER").is_err());
        }
        #[test] fn fails() { panic!("on purpose") }
        #[test] fn hangs() { std::thread::sleep(std::time::Duration::from_secs(99)) }
        #[test] #[ignore] fn ignored() {}"#;
    let project = Project::new("", tests);
    project.write(".cargo/config.toml", "[target.'cfg(unix)']\nrunner = ['env', 'BY_RUNNER=1']");
    let config = "[test-groups]\nserial.max-threads = 1\n[profile.ci]\ndefault-filter = 'test(grouped)'\n\
        [[profile.ci.overrides]]\nfilter = 'all()'\ntest-group = 'serial'\n\
        [profile.hasty]\nslow-timeout = { period = '1s', terminate-after = 1 }";
    project.write(".config/nextest.toml", config);
    let run = nextest(&project, "--profile ci --partition count:1/1").exiting(0).saying("1 test run");
    assert_eq!(run.outcome.partition.as_deref(), Some("count:1/1"));
    assert_eq!(nextest(&project, "fails").exiting(101).saying("on purpose").status("fails"), Status::Failed);
    nextest(&project, "-P hasty hangs").exiting(101).saying("TIMEOUT");
    assert_eq!(nextest(&project, "-- --ignored").exiting(0).status("ignored"), Status::Passed);
    nextest(&project, "no_such_test").exiting(101).saying("no tests to run");
    nextest(&project, "--no-such-option").exiting(2);

    project.write(".config/nextest.toml", "[scripts.wrapper.mine]\ncommand = 'env'");
    nextest(&project, "").exiting(2).saying("`mine` would run tests without the detector");
}

#[test]
fn ctrl_c_keeps_the_races_of_a_running_test() {
    let endless = "#[test] fn endless() { loop { (0..500).for_each(|_| race()); std::fs::write(\"ran\", \"\").unwrap() } }";
    let project = Project::new("", &format!("{RACY}{endless}"));
    let marker = project.directory.join("ran");
    until(|| {
        _ = std::fs::remove_file(&marker);
        let mut command = project.command("nextest run --json result.json --set KCSAN_SKIP_WATCH=5 endless");
        let mut tool = command.process_group(0).stderr(Stdio::null()).spawn().unwrap();
        until(|| marker.exists().then_some(()).ok_or("the test's start".into()));
        // SAFETY: the group is that of our child.
        unsafe { libc::kill(-(tool.id() as i32), libc::SIGINT) };
        let code = tool.wait().unwrap().code();
        let outcome = Outcome::read_json(&project.directory.join("result.json")).unwrap();
        assert!(outcome.interrupted && outcome.tests.iter().all(|test| !test.status.is_failure()));
        if code == Some(66) { Ok(()) } else { Err(format!("a race, with exit code {code:?}")) }
    });
}

#[test]
fn a_custom_harness_gets_only_what_nextest_gives_it() {
    let main = r#"
        static mut TOTAL: u32 = 0;
        fn races() { let other = std::thread::spawn(|| unsafe { TOTAL += 1 }); unsafe { TOTAL += 1 }; other.join().unwrap() }
        fn waits() {
            std::thread::spawn(|| loop { std::thread::park() });
            std::thread::park_timeout(std::time::Duration::from_millis(1500));
        }
        fn main() {
            let mut words: Vec<String> = std::env::args().skip(1).collect();
            words.sort();
            match &*words.join(" ") {
                "--format --list terse" => println!("races: test\nwaits: test\nunwanted: test"),
                "--format --ignored --list terse" => {}
                "--exact --nocapture races" => races(),
                "--exact --nocapture waits" => waits(),
                other => panic!("{other}"),
            }
        }"#;
    let project = Project::new("[[test]]\nname = 'own'\nharness = false", "");
    project.write("tests/own.rs", main);
    assert_eq!(until_race(&project, "races").outcome.races[0].tests, ["races"]);
    assert_eq!(nextest(&project, "waits").exiting(0).outcome.tests.len(), 1);
}

#[test]
fn a_deadlock_in_a_chosen_schedule_has_its_replay_command() {
    let test = "#[test] fn opposite_orders() {
        let (a, b) = (std::sync::Mutex::new(()), std::sync::Mutex::new(()));
        std::thread::scope(|scope| {
            scope.spawn(|| drop((a.lock(), b.lock())));
            std::thread::sleep(std::time::Duration::from_micros(500));
            drop((b.lock(), a.lock()));
        });
    }";
    let project = Project::new("", test);
    // On a busy machine it can deadlock in the first run too.
    until(|| {
        let text = nextest(&project, "--runs 2000").text;
        let has_both =
            text.contains("deadlock: every thread") && text.contains("replay it: cargo kcsan explore");
        has_both.then_some(()).ok_or(text)
    });
}
