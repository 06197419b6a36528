//! Runs the tests that published crates ship under each preset, and prints a Markdown table.

mod suite;
mod trial;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Parser;
use kcsan_tests::tsan::ThreadSanitizer;
use kcsan_tests::{chosen_tool, project_path};

use trial::Trial;

/// Runs the tests of published crates. Fails on a report that has not been traced, and where `cargo test`
/// does better
#[derive(Parser)]
struct Arguments {
    /// The crates to run [default: all of suites.toml]
    crates: Vec<String>,
    /// Run `explore`, with so many schedules for each test, in place of `test`
    #[arg(long, value_name = "SCHEDULES")]
    explore: Option<u32>,
    /// The presets to run
    #[arg(long, value_delimiter = ',', default_value = "strict,weak-memory")]
    presets: Vec<String>,
    /// Leave out the doctests, whose compiling takes about half of the time
    #[arg(long)]
    no_doctests: bool,
    /// Always run `cargo test`, and ThreadSanitizer too. Otherwise the first runs only to explain a failure
    #[arg(long)]
    peers: bool,
    /// The seconds that one command may take, without its build
    #[arg(long, default_value_t = 900)]
    limit: u32,
    /// The cargo-kcsan to run [default: a release build]
    #[arg(long)]
    tool: Option<PathBuf>,
    /// Where sources, builds, logs and results are kept
    #[arg(long, default_value_os_t = project_path("target/real-suites"))]
    directory: PathBuf,
}

fn main() -> Result<()> {
    let Arguments { crates, explore, presets, no_doctests, peers, limit, tool, directory } =
        Arguments::parse();
    let mut suites = suite::all()?;
    for name in &crates {
        ensure!(suites.iter().any(|suite| suite.name == *name), "there is no suite `{name}`");
    }
    suites.retain(|suite| crates.is_empty() || crates.contains(&suite.name));
    let (root, tool) = (std::path::absolute(directory)?, chosen_tool(tool)?);
    let tsan = peers.then(ThreadSanitizer::prepare).transpose()?;

    let rule = "|---".repeat(presets.len() + 3);
    println!("| Crate | `{}` | `cargo test` | ThreadSanitizer |\n{rule}|", presets.join("` | `"));
    let mut faults = Vec::new();
    for suite in &suites {
        for profile in ["test"].into_iter().chain(suite.release.then_some("release")) {
            let directory = suite.fetch(&root)?;
            let trial = Trial {
                suite,
                profile,
                directory,
                root: &root,
                has_doctests: !no_doctests,
                limit_seconds: limit,
            };
            let ours: Vec<_> =
                presets.iter().map(|preset| trial.ours(&tool, preset, explore)).collect::<Result<_>>()?;
            let is_whole = ours.iter().all(|finding| finding.is_whole);
            let plain = (peers || (!is_whole && explore.is_none())).then(|| trial.plain()).transpose()?;
            let sanitized = tsan.as_ref().map(|tsan| trial.sanitized(tsan)).transpose()?;

            let flag = if profile == "release" { " `--release`" } else { "" };
            let title = format!("{} {}{flag}", suite.name, suite.version);
            let columns = ours.iter().map(Some).chain([plain.as_ref(), sanitized.as_ref()]);
            let cells: Vec<&str> = columns.map(|finding| finding.map_or("", |it| &it.cell)).collect();
            println!("| {title} | {} |", cells.join(" | "));

            if ours.iter().any(|finding| finding.untraced > 0) {
                faults.push(format!("{title} has a report that has not been traced"));
            }
            match plain {
                Some(plain)
                    if ours.iter().any(|ours| ours.passed < plain.passed)
                        || (plain.is_whole && !is_whole) =>
                {
                    faults.push(format!("{title} does better under `cargo test`"));
                }
                Some(plain) if plain.passed == 0 => {
                    faults.push(format!("{title} passes no test under `cargo test`"))
                }
                None if !is_whole => faults.push(format!("{title} fails or is cut short")),
                _ => {}
            }
        }
    }
    ensure!(faults.is_empty(), "{}\nThe logs are in {}", faults.join("\n"), root.display());
    Ok(())
}
