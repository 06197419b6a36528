//! Whatever cargo builds and runs, with whatever the user has configured.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use kcsan_harness::{Proof, Status};

use crate::support::{Project, RACY, Run, until};

#[test]
fn every_kind_of_target_behaves_as_under_cargo() {
    let targets = Project::fixture("targets");
    let silent = ["has_cargos_directory_and_environment", "panics", "(line 7)", "(line 11)"];
    targets.expect_races("test", |name| !silent.iter().any(|part| name.contains(part)));
    assert_eq!(targets.hunt("test --lib").exiting(0).status("is_ignored"), Status::Ignored);
    targets.hunt_race("test --lib -- --ignored").saying("seen in: is_ignored");
}

#[test]
fn clang_instruments_as_gcc_does() {
    let targets = Project::fixture("targets").with_target("clang");
    let targets = targets.with_variable("CC", "clang-19").with_variable("CXX", "clang++-19");
    targets.expect_races("test --test native", |_| true);
}

#[test]
fn a_stripped_aborting_lto_build_is_checked() {
    let run = Project::fixture("targets").hunt_race("run --example demo --profile shipped -- one --two");
    run.saying(r#"arguments: ["one", "--two"]"#).saying("location: static targets::race::VALUE");
}

#[test]
fn the_users_configuration_keeps_working() {
    let checks = r#"#[test] fn configured() {
        assert!(cfg!(from_config) && option_env!("WRAPPED").is_some());
        assert!(["FROM_ENV", "FROM_RUNNER"].iter().all(|name| std::env::var(name).is_ok()));
    }"#;
    let project = Project::new("", &format!("#![allow(unexpected_cfgs)]{RACY}{checks}"));
    let config = "[build]\nrustc-wrapper = './wrapper'\n[env]\nFROM_ENV = '1'\n\
        [target.x86_64-unknown-linux-gnu]\nrustflags = ['--cfg', 'from_config']\n\
        runner = 'env FROM_RUNNER=1'\nlinker = './linker'";
    project.write(".cargo/config.toml", config);
    for (name, script) in
        [("wrapper", "WRAPPED=1 exec \"$@\""), ("linker", "touch \"$0.ran\"; exec cc \"$@\"")]
    {
        project.write(name, &format!("#!/bin/sh\n{script}"));
        std::fs::set_permissions(project.directory.join(name), PermissionsExt::from_mode(0o755)).unwrap();
    }
    project.expect_races("test", |name| name == "racy");
    assert!(project.directory.join("linker.ran").exists());

    // As in cargo, the variable replaces the configured flags.
    let run = project.with_variable("RUSTFLAGS", "--cfg other").hunt("test configured");
    assert_eq!(run.exiting(101).status("configured"), Status::Failed);
}

#[test]
fn only_a_changed_opt_out_rebuilds() {
    let project = Project::new("", RACY);
    project.hunt_race("test --lib").saying("Compiling demo");
    project.hunt("test --lib --preset weak-memory --set KCSAN_SKIP_WATCH=9").not_saying("Compiling");
    assert!(!project.directory.join("target/debug").exists());
    project.write_manifest("[package.metadata.kcsan]\nuninstrumented-packages = ['demo']");
    project.hunt("test --lib").exiting(0).saying("Compiling demo").saying("with 0 watchpoints");
}

#[test]
fn stable_stays_stable_and_a_broken_build_is_101() {
    let run =
        Project::new("", "#![feature(never_type)]\nfn broken() -> u8 { \"\" }").hunt("test").exiting(101);
    assert!(run.outcome.build_failed);
    run.saying("error[E0");
}

#[test]
fn a_built_binary_reports_on_its_own() {
    let project = Project::new("", RACY);
    project.write("src/main.rs", "fn main() { (0..3000).for_each(|_| demo::race()) }");
    let mut binary = Command::new(project.build("--set KCSAN_SKIP_WATCH=5", "demo"));
    let run =
        until(|| Some(Run::of(&mut binary)).filter(|run| run.text.contains(" / ")).ok_or("a race".into()));
    run.exiting(66).saying("data-race in demo::first / demo::second").saying("src/lib.rs:3");
    Run::of(binary.env("KCSAN_OPTIONS", "KCSAN_EARLY_ENABLE=n")).exiting(0);
    Run::of(binary.env("KCSAN_OPTIONS", "KCSAN_SKIP_WACH=1")).exiting(2).saying("KCSAN_SKIP_WATCH");
}

#[test]
fn later_settings_win_and_mistakes_are_located() {
    let project = Project::new("[package.metadata.kcsan]\nKCSAN_SKIP_WATCH = 2\nKCSAN_UDELAY_TASK = 2", "")
        .with_variable("KCSAN_OPTIONS", "KCSAN_UDELAY_TASK=3 KCSAN_UDELAY_INTERRUPT=3");
    project.write("my.config", "\u{feff}CONFIG_KCSAN_NUM_WATCHPOINTS=1\r\n CONFIG_KCSAN_SKIP_WATCH = 1\r\n");
    let run =
        Run::of(&mut project.command("config --preset my.config --set KCSAN_UDELAY_INTERRUPT=4")).exiting(0);
    for (setting, origin) in [
        ("NUM_WATCHPOINTS=1", "my.config:1"),
        ("SKIP_WATCH=2", "Cargo.toml:5"),
        ("UDELAY_TASK=3", "KCSAN_OPTIONS"),
        ("UDELAY_INTERRUPT=4", "--set"),
    ] {
        assert!(run.text.lines().any(|line| line.contains(setting) && line.contains(origin)), "{}", run.text);
    }
    project.write("my.config", "\nCONFIG_KCSAN_WEAK_MEMORY=y\n");
    project.hunt("test --preset my.config").exiting(2).saying("my.config:2").saying("KCSAN_STRICT");
}

#[test]
fn the_doctor_is_satisfied() {
    let profile = "[profile.small]\ninherits = 'release'\nopt-level = 's'\npackage.absent.opt-level = 1";
    let run = Run::of(&mut Project::new(profile, "").command("doctor")).exiting(0);
    run.saying("a built-in race is reported").saying("one in C").saying("profile `small`");
    Run::of(Project::new("", "").command("doctor").env("CC", "false")).exiting(101).saying("FAILED");
}

#[test]
fn doctests_take_libtests_arguments() {
    let alone =
        "std::fs::create_dir(\"lock\").unwrap(); std::thread::sleep(std::time::Duration::from_millis(99));
        std::fs::remove_dir(\"lock\").unwrap();";
    let item = |name| format!("/** ```\n{alone}\n``` */\npub fn {name}() {{}}\n");
    let project = Project::new("", &["one", "two"].map(item).concat());
    let run = project.hunt("test --doc -- --color always --format=terse -q --test-threads 1");
    let run = run.exiting(0).saying("2 passed");
    assert!(run.outcome.tests.iter().all(|test| test.under_delays.is_none()), "{}", run.text);
    project.hunt("test --doc -- --list two").exiting(0).saying("two (line 6): test").not_saying("one (line");
}

#[test]
fn words_after_two_dashes_reach_the_tests_without_a_command() {
    let line = "--test clean -- --list --exact park_and_unpark";
    Run::of(&mut Project::fixture("shapes").command(line))
        .exiting(0)
        .saying("park_and_unpark")
        .not_saying("fences");
}

#[test]
fn a_word_that_is_no_command_is_refused() {
    for line in ["doctr", "--preset strict test"] {
        Run::of(&mut Project::new("", "").command(line)).exiting(2).saying("is not a command");
    }
}

#[test]
fn a_member_cannot_configure_its_siblings() {
    let project = Project::new("[dependencies]\nmember.path = 'member'", "");
    project.write("member/src/lib.rs", "");
    for table in ["KCSAN_EARLY_ENABLE = false", "whitelist = ['mine']"] {
        project.write(
            "member/Cargo.toml",
            &format!("[package]\nname = 'member'\n[package.metadata.kcsan]\n{table}"),
        );
        project.hunt("test --workspace --lib").exiting(2).saying("member/Cargo.toml").saying("one at a time");
        project.hunt("test -p member --lib").exiting(0);
    }
}

#[test]
fn a_sysroot_of_the_users_own_leaves_races_to_watchpoints_and_says_so() {
    let sysroot = Run::of(Command::new("rustc").arg("--print=sysroot")).text;
    let project = Project::new("", RACY)
        .with_variable("CARGO_ENCODED_RUSTFLAGS", &format!("--sysroot={}", sysroot.trim()));
    let run = project.hunt_race("test --lib").saying("std has no hooks");
    assert!(run.outcome.races.iter().all(|race| race.proof == Proof::Witness));
}

#[track_caller]
fn expect_proof_by_order(project: &Project, line: &str) -> Run {
    until(|| {
        let run = project.hunt_race(line).not_saying("no hooks");
        if run.outcome.races.iter().any(|race| race.proof == Proof::Order) { Ok(run) } else { Err(run.text) }
    })
}

#[test]
fn a_rust_dylib_gets_the_proof_by_order() {
    let tests = "#[test] fn racy() { shared::race() }
        #[test] fn locked() { std::thread::scope(|scope| for _ in 0..2 { scope.spawn(shared::count); }) }";
    let project = Project::new("[dependencies]\nshared.path = 'shared'", tests);
    project.write(
        "shared/Cargo.toml",
        "[package]\nname = 'shared'\nedition = '2021'\n[lib]\ncrate-type = ['dylib']",
    );
    let count = "pub fn count() { static N: std::sync::Mutex<u8> = std::sync::Mutex::new(0); *N.lock().unwrap() += 1 }";
    project.write("shared/src/lib.rs", &format!("{RACY}{count}"));
    let run = expect_proof_by_order(&project, "test --lib").saying("shared::first").not_saying("libshared");
    assert!(run.outcome.races.iter().all(|race| race.tests == ["racy"]), "{}", run.text);
}

#[test]
fn a_runner_may_clear_the_environment() {
    let project = Project::new("", RACY);
    project.write(".cargo/config.toml", "[target.'cfg(unix)']\nrunner = 'env -i'");
    expect_proof_by_order(&project, "test --lib");
}

#[test]
fn accesses_that_are_no_plain_load_or_store_have_exact_hooks() {
    for profile in ["dev", "release"] {
        let line = format!("test --lib --profile {profile} --preset weak-memory");
        Project::fixture("accesses").expect_races(&line, |name| name.ends_with("racy"));
    }
}

#[test]
fn no_flag_strips_the_symbols() {
    let project = Project::new("", RACY).with_variable("RUSTFLAGS", "-C link-arg=-s -Cstrip=symbols");
    project.write("build.rs", r#"fn main() { println!("cargo:rustc-link-arg=-Wl,--strip-debug,-O1") }"#);
    project.hunt_race("test --lib").saying("demo::first src/lib.rs:3");
}

#[test]
fn a_proc_macros_unit_tests_are_checked_beside_its_uninstrumented_dependencies() {
    let handed_over = "#[test] fn handed_over() {
        static mut VALUE: u8 = 0;
        std::thread::scope(|scope| {
            scope.spawn(|| { unsafe { VALUE = 1 }; flag::set() });
            scope.spawn(|| { flag::wait(); unsafe { VALUE = 2 } });
        })
    }";
    let manifest = "[lib]\nproc-macro = true\n[dependencies]\nflag.path = 'flag'";
    let project = Project::new(manifest, &format!("#[cfg(test)] mod tests {{ {RACY}{handed_over} }}"));
    project.write("flag/Cargo.toml", "[package]\nname = 'flag'\nedition = '2021'");
    let flag = "use std::sync::atomic::{AtomicBool, Ordering::SeqCst}; static FLAG: AtomicBool = AtomicBool::new(false);
        pub fn set() { FLAG.store(true, SeqCst) } pub fn wait() { while !FLAG.load(SeqCst) {} }";
    project.write("flag/src/lib.rs", flag);
    expect_proof_by_order(&project, "test --lib racy");
    project.hunt("test --lib handed_over --runs 3").exiting(0).saying("1 passed");
}

#[test]
fn two_checkouts_with_one_target_directory_run_their_own_code() {
    let (racy, clean) = (Project::new("", RACY), Project::new("", "#[test] fn racy() {}"));
    let line = "test --lib --target-dir";
    let run = |project: &Project| Run::of(project.command(line).arg(clean.directory.join("both")));
    run(&clean).exiting(0);
    run(&racy).saying("Compiling demo");
    run(&clean).exiting(0).not_saying("Compiling demo");
}

#[test]
fn stacks_agree_with_the_backtrace_crate() {
    for profile in ["dev", "release"] {
        let project = Project::fixture("stacks");
        let run = project.hunt_race(&format!(
            "test --lib --profile {profile} --preset weak-memory --runs 1 -- --nocapture"
        ));
        let theirs: Vec<&str> =
            run.text.lines().filter_map(|line| line.strip_prefix("frame ")).take(5).collect();
        let is_write = |access: &&kcsan_harness::Access| access.kind == "write";
        let frames = &run.outcome.races[0].accesses.iter().find(is_write).unwrap().frames;
        let own = frames.iter().filter(|frame| frame.file.as_deref() == Some("src/lib.rs"));
        let ours: Vec<String> =
            own.map(|frame| format!("{}:{}", frame.function, frame.line.unwrap())).take(5).collect();
        assert!(theirs.len() == 5 && frames.iter().any(|frame| frame.inlined), "{}", run.text);
        assert_eq!(ours, theirs);
    }
}
