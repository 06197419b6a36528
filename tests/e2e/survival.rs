//! What breaks ThreadSanitizer for its users.

use std::process::{Command, Stdio};

use kcsan_tests::{built_executable, cargo};

use crate::support::{Project, RACY, Run, TOOL, until};

#[test]
fn unusual_programs_pass_and_show_only_their_race() {
    for preset in ["strict", "weak-memory"] {
        for race in Project::fixture("survival").expect_races(&format!("test --preset {preset}"), |_| true) {
            assert!(race.accesses.iter().all(|access| access.site.function == "survival::race"), "{race}");
        }
    }
}

#[test]
fn a_plugin_is_checked_in_any_host() {
    let project = Project::fixture("survival");
    let instrumented = project.build("--workspace", "survival");
    let plain = built_executable(project.prepare(cargo(&project.directory)), &["build"], "survival").unwrap();
    for host in [&instrumented, &plain] {
        let mut command = Command::new(host);
        command.arg(instrumented.with_file_name("libplugin.so")).env("PATH", TOOL.parent().unwrap());
        let run =
            until(|| Some(Run::of(&mut command)).filter(|run| run.code != Some(0)).ok_or("a race".into()));
        run.exiting(66).saying("data-race in plugin::race_in_plugin").saying("plugin/src/lib.rs:7");
    }
}

#[test]
fn a_limit_on_address_space_is_no_obstacle() {
    let project = Project::new("", RACY);
    project.write("limited", "ulimit -v 400000 && exec \"$@\"");
    project.write(".cargo/config.toml", "[target.'cfg(unix)']\nrunner = ['sh', 'limited']");
    project.expect_races("test", |_| true);
}

#[test]
fn two_invocations_share_a_workspace() {
    let project = Project::new("", RACY);
    let start = |preset| {
        let mut command = project.command(&format!("test --runs 30 --preset {preset}"));
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    };
    for child in ["strict", "strict", "weak-memory"].map(start) {
        Run::from(child.wait_with_output().unwrap()).exiting(66).saying("1 raced, 0 passed, 0 failed");
    }
}

/// A limit on the size of files fails a write half way, as a full disk does, and needs no privilege.
#[test]
fn a_full_disk_is_named_and_spares_the_snapshot() {
    let fills = r#"#[test] fn fills() {
        race();
        if std::env::var("FILL").is_ok() && std::fs::create_dir("ran once").is_err() {
            std::fs::remove_dir("ran once").unwrap();
            let tool = format!("--pid={}", std::env::var("FILL").unwrap());
            assert!(std::process::Command::new("prlimit").args([&tool, "--fsize=40"]).status().unwrap().success());
        }
    }"#;
    let project = Project::new("", &format!("{RACY}{fills}"));
    project.write("kcsan-snapshots/strict.toml", "format = 1\n");
    project.hunt_race("test --lib fills");
    let mut limited = project.prepare(Command::new("bash"));
    limited.args(["-c", "trap '' XFSZ; FILL=$$ exec \"$0\" test --lib fills --bless --runs 2"]).arg(&*TOOL);
    let run = until(|| {
        Some(Run::of(&mut limited)).filter(|run| run.code != Some(0)).ok_or("a race to bless".into())
    });
    run.exiting(2).saying("strict.toml").saying("File too large");
    assert_eq!(project.read("kcsan-snapshots/strict.toml"), "format = 1\n");
}

#[test]
fn a_test_may_stop_the_clock() {
    let clock = r#"#[no_mangle] extern "C" fn clock_gettime(_: i32, time: &mut [u64; 2]) -> i32 { *time = [1, 0]; 0 }
        #[test] fn counts() { (0..100_000).for_each(|step| _ = std::hint::black_box(step)) }"#;
    let run = Project::new("", clock).hunt("test --lib --set KCSAN_SKIP_WATCH=10").exiting(0);
    assert!(
        run.outcome.checked.watchpoints > 0 && run.outcome.tests[0].under_delays.is_none(),
        "{}",
        run.text
    );
}

#[test]
fn a_busy_forked_child_keeps_to_one_thread() {
    let test = r#"#[test] fn forks() { unsafe {
        if libc::fork() == 0 {
            (0..20_000_000).for_each(|step| _ = std::hint::black_box(step));
            libc::_exit(std::fs::read_dir("/proc/self/task").unwrap().count() as i32);
        }
        let mut status = 0;
        libc::wait(&mut status);
        assert_eq!(libc::WEXITSTATUS(status), 1);
    } }"#;
    let run = Project::new("[dependencies]\nlibc = '0.2'", test).hunt("test --lib --runs 1").exiting(0);
    assert!(run.outcome.tests[0].under_delays.is_none(), "{}", run.text);
}

#[test]
fn gnu_ld_links_the_runtime() {
    Project::new("", RACY).with_variable("RUSTFLAGS", "-Clink-arg=-fuse-ld=bfd").hunt_race("test --lib");
}

#[test]
fn a_large_frame_does_not_step_over_the_guard_of_its_stack() {
    let test = r#"fn large() { std::hint::black_box(&std::mem::MaybeUninit::<[u8; 1 << 20]>::uninit()); }
        #[test] fn overflows() { _ = std::thread::Builder::new().stack_size(1 << 16).spawn(large).unwrap().join() }"#;
    Project::new("", test).hunt("test --lib").exiting(101).saying("has overflowed its stack");
}

#[test]
fn a_test_that_needs_its_stack_as_small_as_it_asked_is_excused() {
    let test = r#"fn large() { std::hint::black_box(&mut [0u8; 1 << 21]); }
        #[test] #[ignore] fn overflows() { std::thread::Builder::new().stack_size(1 << 20).spawn(large).unwrap().join().unwrap() }
        #[test] fn child_overflows() {
            let child = std::process::Command::new(std::env::current_exe().unwrap()).arg("--ignored").output();
            assert!(!child.unwrap().status.success());
        }"#;
    Project::new("", test).hunt("test --lib --runs 1").exiting(0).saying("1 passed only undisturbed");
}
