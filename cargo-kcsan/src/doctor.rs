//! `doctor`: builds a small package with the project's profiles and flags, and checks what is reported.

use std::path::Path;

use anyhow::Result;
use cargo_metadata::MetadataCommand;
use kcsan_harness::__cli::describe_toolchain;
use kcsan_harness::{Harness, Proof, Race, Verdict};
use toml_edit::{DocumentMut, Item};

use crate::output::{Stream, inert, problems};

const MANIFEST: &str = "[package]\nname = 'doctor'\nedition = '2021'\n[lib]\npath = 'lib.rs'\n[workspace]\n";
const RUST_SOURCE: &str = include_str!("../templates/doctor.rs.in");
const C_SOURCE: &str = "static long hits;\nlong count_in_c(void) { return ++hits; }\n";
const RUNS: u32 = 40;

#[derive(Debug, clap::Args)]
pub struct DoctorArgs {
    /// Check the tools for this target, with its linker and runner
    #[arg(long, value_name = "TRIPLE")]
    target: Option<String>,
    /// Does the work of the package's build script, which cannot download the cc crate
    #[arg(long, hide = true)]
    build_script: bool,
}

/// Returns the exit code.
pub fn run(args: &DoctorArgs) -> Result<u8> {
    if args.build_script {
        cc::Build::new().file("count.c").try_compile("count")?;
        return Ok(0);
    }
    let platform = Vec::from_iter(args.target.iter().map(|target| format!("--target={target}")));
    check(true, &describe_toolchain(&platform)?)?;
    let (directory, profiles) = (tempfile::tempdir()?, project_profiles().unwrap_or_default());
    let script = format!(
        "fn main() {{ assert!(std::process::Command::new({:?}).args([\"doctor\", \"--build-script\"]).status().unwrap().success()) }}",
        std::env::current_exe()?
    );
    let manifest = format!("{MANIFEST}{profiles}");
    for (name, text) in
        [("Cargo.toml", &*manifest), ("lib.rs", RUST_SOURCE), ("count.c", C_SOURCE), ("build.rs", &script)]
    {
        fs_err::write(directory.path().join(name), text)?;
    }
    // Tests use the `test` profile, which inherits from `dev`.
    let defined =
        profiles.get("profile").and_then(Item::as_table_like).into_iter().flat_map(|all| all.iter());
    let others = defined.map(|(name, _)| name).filter(|name| !["dev", "test", "doc"].contains(name));
    let mut is_healthy = true;
    for profile in ["test"].into_iter().chain(others) {
        is_healthy &= check_profile(directory.path(), profile, &platform)?;
    }
    Ok(if is_healthy { Verdict::Clean } else { Verdict::Failure }.exit_code())
}

/// The `[profile]` tables of the workspace that we are in, if any.
fn project_profiles() -> Option<DocumentMut> {
    let root = MetadataCommand::new().no_deps().exec().ok()?.workspace_root;
    let mut manifest: DocumentMut = std::fs::read_to_string(root.join("Cargo.toml")).ok()?.parse().ok()?;
    let mut profiles = DocumentMut::new();
    for (name, profile) in manifest.get_mut("profile")?.as_table_like_mut()?.iter_mut() {
        // Our package has none of the dependencies that these name.
        profile.as_table_like_mut()?.remove("package");
        let all = profiles.entry("profile").or_insert(toml_edit::table());
        all[name.get()] = profile.clone();
    }
    Some(profiles)
}

fn check_profile(package: &Path, profile: &str, platform: &[String]) -> Result<bool> {
    let options = [format!("--target-dir={}", package.display()), format!("--profile={profile}")];
    let harness = Harness::new().manifest_path(package.join("Cargo.toml"));
    let harness = harness.cargo_args(["--lib", "--quiet", "--offline"]).cargo_args(options);
    let outcome = harness.cargo_args(platform).runs(RUNS).test()?;
    let troubles: String =
        problems(&outcome).iter().map(|problem| format!("\n{}\n{}", problem.title, problem.detail)).collect();
    let races_in = |test: &'static str| {
        outcome.races.iter().filter(move |race| race.tests.iter().any(|name| name == test))
    };
    let is_located = |race: &Race| {
        race.accesses.iter().all(|access| access.top().is_some_and(|frame| frame.source.is_some()))
    };
    let is_healthy =
        check(
            troubles.is_empty(),
            &format!("an instrumented test builds and runs in the profile `{profile}`{troubles}"),
        )? && check(races_in("racy").any(is_located), "a built-in race is reported, with its source line")?
            & check(
                races_in("racy_in_c").any(is_located),
                "so is one in C, from the compiler that the cc crate picks",
            )?
            & check(races_in("guarded").next().is_none(), "the same code under a lock is not")?;
    if outcome.races.iter().all(|race| race.proof != Proof::Order) {
        outcome
            .warnings
            .iter()
            .try_for_each(|warning| Stream::Stdout.write(&format!("note   {}\n", inert(warning))))?;
    }
    Ok(is_healthy)
}

fn check(passed: bool, what: &str) -> Result<bool> {
    Stream::Stdout.write(&format!("{} {}\n", if passed { "ok    " } else { "FAILED" }, inert(what)))?;
    Ok(passed)
}
