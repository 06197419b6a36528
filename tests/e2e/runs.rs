//! Tests that hang, crash, flood their output or are interrupted.

use std::path::Path;
use std::process::Stdio;

use kcsan_harness::{Outcome, Status};

use crate::support::{Project, RACY, Run, until};

/// Starts a child that would outlive it, notes that child's id, and never ends.
const HANGS: &str = r#"#[test] fn then_hangs() {
    let child = std::process::Command::new("sleep").arg("1000").spawn().unwrap();
    std::fs::write("draft", child.id().to_string()).and_then(|()| std::fs::rename("draft", "child")).unwrap();
    loop { std::thread::park() }
}"#;

fn interrupt_at_the_hang(project: &Project, line: &str) -> Run {
    let mut command = project.command(line);
    let tool = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    until(|| project.directory.join("child").exists().then_some(()).ok_or("the hang".into()));
    // SAFETY: it only signals our own child.
    unsafe { libc::kill(tool.id() as libc::pid_t, libc::SIGINT) };
    Run::from(tool.wait_with_output().unwrap())
}

fn await_the_childs_end(project: &Project) {
    let status = Path::new("/proc").join(project.read("child")).join("status");
    let lives = || std::fs::read_to_string(&status).is_ok_and(|status| !status.contains("zombie"));
    until(|| if lives() { Err("the child's end".into()) } else { Ok(()) });
}

#[test]
fn a_hang_is_ended_with_its_children() {
    let project = Project::new("", HANGS);
    assert_eq!(project.hunt("test --timeout 3s").exiting(101).status("then_hangs"), Status::TimedOut);
    await_the_childs_end(&project);
}

#[test]
fn an_interrupt_keeps_the_results_so_far() {
    let project = Project::new("", RACY);
    project.write("tests/later.rs", &format!("#[test] fn ends_first() {{}} {HANGS}"));
    interrupt_at_the_hang(&project, "test --runs 30 --json result.json -- --test-threads=1").exiting(66);
    let outcome: Outcome = serde_json::from_str(&project.read("result.json")).unwrap();
    assert!(outcome.interrupted && outcome.races[0].tests == ["racy"]);
    assert!(outcome.tests.iter().any(|test| test.name == "ends_first"));
    await_the_childs_end(&project);
}

#[test]
fn a_test_whose_schedules_an_interrupt_prevents_is_not_called_explored() {
    let threaded = "#[test] fn ends_first() { std::thread::spawn(|| ()).join().unwrap() }";
    let project = Project::new("", &format!("{threaded} {HANGS}"));
    let run =
        interrupt_at_the_hang(&project, "explore --lib -- --test-threads=1").saying("test ends_first ... ok");
    assert!(!run.text.contains("explored:"), "{}", run.text);
    await_the_childs_end(&project);
}

#[test]
fn a_test_does_not_outlive_a_killed_tool() {
    let hangs = r#"#[test] fn hangs() {
        std::fs::write("draft", std::process::id().to_string()).unwrap();
        std::fs::rename("draft", "child").unwrap();
        loop { std::thread::park() }
    }"#;
    let project = Project::new("", hangs);
    let mut tool = project.command("test --lib").stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    until(|| project.directory.join("child").exists().then_some(()).ok_or("the hang".into()));
    tool.kill().and_then(|()| tool.wait()).unwrap();
    await_the_childs_end(&project);
}

#[test]
fn a_crash_loses_no_report() {
    let project =
        Project::new("", &format!("{RACY} #[test] fn aborts() {{ race(); std::process::abort() }}"));
    assert_eq!(project.hunt_race("test aborts").status("aborts"), Status::Crashed);
}

#[test]
fn a_failure_under_delays_is_told_from_a_plain_one() {
    let tests = r#"
        #[test] fn always() { panic!("every time") }
        #[test] fn only_when_watched() { assert_ne!(kcsan::counter("enabled"), Some(1)) }"#;
    let project = Project::new("[dependencies]\nkcsan.path = $KCSAN", tests);
    project.hunt("test always").exiting(101).saying("every time");
    project.hunt("test watched --seed 7").exiting(0).saying("under the detector's delays (--seed 7)");
}

#[test]
fn a_run_of_tests_together_ends_with_the_budget() {
    let tests = r#"
        static COUNT: std::sync::Mutex<u32> = std::sync::Mutex::new(0);
        #[test] fn short() { *COUNT.lock().unwrap() += 1 }
        #[test] fn very_long_the_second_time() {
            *COUNT.lock().unwrap() += 1;
            if std::fs::File::create_new("ran").is_err() {
                std::fs::write("ran_again", "").unwrap();
                std::thread::sleep(std::time::Duration::from_secs(1000));
            }
        }"#;
    let project = Project::new("", tests);
    until(|| {
        _ = std::fs::remove_file(project.directory.join("ran"));
        project.hunt("test --lib -- --test-threads=2").exiting(0).not_saying("does not bear");
        project.directory.join("ran_again").exists().then_some(()).ok_or("a further run".into())
    });
}

#[test]
fn effort_follows_the_sharing() {
    let project = Project::new("", &format!("{RACY} #[test] fn alone() {{}}"));
    assert_eq!(project.hunt("test alone").outcome.tests[0].runs, 1);
    assert_eq!(project.hunt("test alone --runs 3").outcome.tests[0].runs, 3);
}

#[test]
fn threads_that_have_shared_nothing_get_other_schedules() {
    let project = Project::new("", "#[test] fn apart() { std::thread::spawn(|| ()).join().unwrap() }");
    until(|| match project.hunt("test --lib --fresh").outcome.tests[0].runs {
        1 => Err("a second run".to_owned()),
        _ => Ok(()),
    });
}

#[test]
fn suspects_are_kept_and_damaged_state_is_dropped() {
    // Suspects are kept for real threads, which a test gets once it uses a futex with priority inheritance.
    let escaping = "{ unsafe extern \"C\" { fn syscall(_: i64, ...) -> i64; } unsafe { syscall(202, &0u32, 7) }; race() }";
    // This preset takes a plain store for atomic, and holds no thread at one.
    let racy = RACY.replace("SHARED = 0x1111", "SHARED += 1").replace("{ race() }", escaping);
    let project = Project::new("", &racy);
    // Under this preset a race needs a watchpoint, and so a suspect.
    project.write_manifest("[package.metadata.kcsan]\npreset = 'permissive'");
    let again = project.hunt_race("test --lib").outcome.races[0].reproduce.clone().unwrap();
    project.hunt_race(again.strip_prefix("cargo kcsan ").unwrap());
    project.hunt_race("test --lib --runs 8");
    let state = std::fs::read_dir(project.directory.join("target/kcsan/suspects")).unwrap();
    assert!(state.map(|file| std::fs::write(file.unwrap().path(), "{\"").unwrap()).count() > 0);
    project.hunt_race("test --lib");
}

#[test]
fn a_flood_of_output_is_cut_and_stays_text() {
    let flood = r#"#[test] fn floods() {
        let line = "x".repeat(1 << 16);
        (0..1000).for_each(|_| println!("{line}"));
        panic!("\n::error::forged\u{1b}[2J");
    }"#;
    let run = Project::new("", flood).with_variable("GITHUB_ACTIONS", "true").hunt("test").exiting(101);
    assert!(run.text.len() < 1 << 20);
    let run = run.saying("bytes left out").saying("forged").not_saying("\u{1b}");
    let mut is_paused = false;
    for line in run.text.lines() {
        is_paused |= line.starts_with("::stop-commands::");
        assert!(is_paused || !line.trim_start().starts_with("::error::forged"));
    }
}

#[test]
fn many_tests_and_many_races_are_each_listed_once() {
    let quiet = (0..1000).map(|number| format!("#[test] fn quiet_{number}() {{}}\n"));
    let racy = (0..20).map(|number| format!("mod racy_{number} {{ {RACY} }}\n"));
    let project = Project::new("", &quiet.chain(racy).collect::<String>());
    let races = project.expect_races("test --lib", |name| name.contains("racy"));
    assert!(races.iter().all(|race| race.tests.len() == 1));
    assert_eq!(project.hunt("test --lib quiet").exiting(0).outcome.tests.len(), 1000);
}

#[test]
fn tests_that_fail_only_together_fail_as_under_cargo() {
    let tests = "static ONCE: std::sync::OnceLock<()> = std::sync::OnceLock::new();
        #[test] fn first() { ONCE.set(()).unwrap() }
        #[test] fn second() { ONCE.set(()).unwrap() }";
    Project::new("", tests).hunt("test --lib").exiting(101).saying("1 passed, 1 failed");
}
