//! The command line's everyday uses.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::{Project, RACY, Run, until};

#[test]
fn a_runner_is_found_wherever_cargo_finds_it() {
    let project = Project::new("", "#[test] fn shows() { println!(\"run by {:?}\", std::env::var(\"BY\")) }");
    let run = |config: &[&str]| {
        let mut command = project.command("test --lib");
        Run::of(command.args(config.iter().flat_map(|value| ["--config", value])).args(["--", "--nocapture"]))
    };
    let unix = "target.'cfg(unix)'.runner='env BY=argument'";
    run(&[unix, "target.'cfg(windows)'.runner='false'"]).exiting(0).saying("Ok(\"argument\")");
    run(&[unix, "target.'cfg(not(windows))'.runner='false'"]).exiting(2).saying("several runners");
    project.write(".cargo/config.toml", "include = ['team.toml']");
    project.write(".cargo/team.toml", "[target.'cfg(unix)']\nrunner = 'env BY=included'");
    run(&[]).exiting(0).saying("Ok(\"included\")");
}

#[test]
fn cargos_options_are_passed_on_and_clean_removes_only_ours() {
    let project = Project::new("", "");
    let run = |line| Run::of(&mut project.command(line));
    run("build --timings --keep-going").exiting(0).saying("cargo-timing");
    run("run --keep-going").exiting(101).saying("a bin target must be available");
    Run::of(project.command("test -Z no-such-flag").env("RUSTC_BOOTSTRAP", "1")).saying("unknown `-Z` flag");

    project.write("target/debug/kept", "");
    project.write("kcsan-snapshots/strict.toml", "format = 1");
    run("clean").exiting(0).saying("target/kcsan");
    let exists = |path| project.directory.join(path).exists();
    assert!(!exists("target/kcsan") && exists("target/debug/kept") && exists("kcsan-snapshots/strict.toml"));
    run("clean").exiting(0).saying("nothing");
}

#[test]
fn only_the_test_command_offers_a_filter() {
    let project = Project::new("", "");
    Run::of(&mut project.command("--help")).exiting(0).not_saying("FILTER");
    Run::of(&mut project.command("test --help")).exiting(0).saying("[FILTER]");
}

#[test]
fn one_race_is_blessed_by_the_id_that_the_summary_gives() {
    let project = Project::new("", &format!("{RACY} mod added {{ {RACY} }}"));
    let (id, text) = until(|| {
        let run = project.hunt_race("test --lib added");
        let whole = run.outcome.races.iter().find(|race| race.accesses.len() == 2);
        Ok((whole.ok_or("a whole race")?.id.clone(), run.text))
    });
    let summary = text.lines().find(|line| line.starts_with(&format!("race: {id} at src/lib.rs:")));
    assert!(summary.is_some_and(|line| line.contains(": data-race in demo::added::first")), "{text}");
    project.hunt("test --lib --bless-race 12ab").exiting(2).saying("no race with the id `12ab`");
    assert!(!project.directory.join("kcsan-snapshots").exists());
    until(|| {
        let run = project.hunt(&format!("test --lib --bless-race {id}"));
        if run.code == Some(66) { Ok(()) } else { Err(run.text) }
    });
    let snapshot = project.read("kcsan-snapshots/strict.toml");
    assert!(snapshot.contains("demo::added::first") && !snapshot.contains("demo::first"), "{snapshot}");
}

#[test]
fn a_race_is_printed_while_its_test_runs_and_marks_only_that_test() {
    let waits = "#[test] fn waits() { while !std::path::Path::new(\"told\").exists() { race() } }";
    let project = Project::new("", &format!("{RACY}{waits}"));
    project.write("tests/other.rs", "#[test] fn waits() {}");
    let mut command = project.command("test --tests waits --junit junit.xml");
    let mut tool = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = Vec::new();
    for line in BufReader::new(tool.stdout.take().unwrap()).lines().map(Result::unwrap) {
        if line.starts_with("BUG: KCSAN") {
            project.write("told", "");
        }
        lines.push(line);
    }
    assert_eq!(tool.wait().unwrap().code(), Some(66), "{lines:#?}");
    let starting = |start: &str| lines.iter().filter(|line| line.starts_with(start)).count();
    assert_eq!((starting("test waits ... RACE"), starting("test waits ... ok")), (1, 1), "{lines:#?}");
    assert!(lines.last().unwrap().contains("1 raced, 1 passed, 0 failed"), "{lines:#?}");
    assert_eq!(project.read("junit.xml").matches("<failure").count(), 1);
}
