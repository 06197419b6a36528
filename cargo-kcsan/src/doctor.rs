//! `doctor`: builds a small package with one racy and one sound test, and expects one report.

use anyhow::Result;
use kcsan_harness::__cli::describe_toolchain;
use kcsan_harness::{Harness, Verdict};

use crate::output::{Stream, inert, problems};

const MANIFEST: &str =
    "[package]\nname = \"doctor\"\nedition = \"2021\"\n[lib]\npath = \"lib.rs\"\n[workspace]\n";
const SOURCE: &str = include_str!("../templates/doctor.rs.in");
const RUNS: u32 = 40;

#[derive(Debug, clap::Args)]
pub struct DoctorArgs {
    /// Check the tools for this target, with its linker and runner
    #[arg(long, value_name = "TRIPLE")]
    target: Option<String>,
}

/// Returns the exit code.
pub fn run(args: &DoctorArgs) -> Result<u8> {
    let platform = Vec::from_iter(args.target.iter().map(|target| format!("--target={target}")));
    let check = |passed: bool, what: &str| {
        Stream::Stdout
            .write(&format!("{} {}\n", if passed { "ok    " } else { "FAILED" }, inert(what)))
            .map(|()| passed)
    };
    check(true, &describe_toolchain(&platform)?)?;
    let directory = tempfile::tempdir()?;
    fs_err::write(directory.path().join("Cargo.toml"), MANIFEST)?;
    fs_err::write(directory.path().join("lib.rs"), SOURCE)?;
    let target = format!("--target-dir={}", directory.path().display());
    let harness = Harness::new().manifest_path(directory.path().join("Cargo.toml")).cargo_args([
        "--lib",
        "--quiet",
        "--offline",
        &target,
    ]);
    let outcome = harness.cargo_args(platform).runs(RUNS).test()?;
    let troubles: String =
        problems(&outcome).iter().map(|problem| format!("\n{}\n{}", problem.title, problem.detail)).collect();
    let races_in = |test: &'static str| {
        outcome.races.iter().filter(move |race| race.tests.iter().any(|name| name == test))
    };
    let is_located = |race: &kcsan_harness::Race| {
        race.accesses.iter().all(|access| access.top().is_some_and(|frame| frame.source.is_some()))
    };
    let healthy = check(troubles.is_empty(), &format!("an instrumented test builds and runs{troubles}"))?
        && check(races_in("racy").any(is_located), "a built-in race is reported, with its source line")?
        && check(races_in("guarded").next().is_none(), "the same code under a lock is not")?;
    Ok(if healthy { Verdict::Clean } else { Verdict::Failure }.exit_code())
}
