//! Measures `cargo kcsan explore` beside shuttle and loom on the programs of tests/schedulers, and prints Markdown.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cargo_metadata::Message;
use clap::Parser;
use kcsan_harness::Outcome;
use kcsan_tests::{cargo, chosen_tool, project_path, succeed, timed};

/// Measures cargo kcsan explore beside shuttle and loom, each on one processor
#[derive(Parser)]
struct Arguments {
    /// How many seeds each tool gets for each program
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    seeds: u32,
    /// How long each search may take
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// The cargo-kcsan to measure [default: a release build]
    #[arg(long)]
    tool: Option<PathBuf>,
}

enum Tool {
    Explore(PathBuf),
    /// A test binary that has been built with loom's or shuttle's types. Depth 0 is shuttle's random scheduler.
    Peer {
        tests: PathBuf,
        pct_depth: u32,
    },
}

/// One search of one program, up to its first failure.
struct Search {
    has_failed: bool,
    schedules: f64,
    seconds: f64,
}

impl Tool {
    fn search(&self, project: &Path, program: &str, seed: u32, seconds: u32) -> Result<Search> {
        match self {
            Self::Explore(tool) => {
                let (json, mut command) = (project.join("target/result.json"), Command::new(tool));
                command.current_dir(project).args(["kcsan", "explore", "--release", "--fresh"]);
                command.args([
                    "--preset=weak-memory",
                    &format!("--seed={seed}"),
                    &format!("--duration={seconds}s"),
                ]);
                command.arg("--json").arg(&json).args(["--", "--test-threads=1", "--exact", program]);
                let (output, _) = timed(&mut command)?;
                let said = String::from_utf8_lossy(&output.stderr);
                ensure!(matches!(output.status.code(), Some(0 | 101)), "{command:?} failed:\n{said}");
                let test = Outcome::read_json(&json)?
                    .tests
                    .pop()
                    .with_context(|| format!("no test ran:\n{said}"))?;
                Ok(Search {
                    has_failed: test.status.is_failure(),
                    schedules: test.runs.into(),
                    seconds: test.seconds,
                })
            }
            Self::Peer { tests, pct_depth } => {
                let variables = [("SEED", seed), ("SECONDS", seconds), ("PCT_DEPTH", *pct_depth)];
                let mut command = Command::new(tests);
                command.envs(variables.map(|(name, value)| (name, value.to_string())));
                let printed = succeed(command.args(["--nocapture", "--exact", program]))?;
                let result = printed.lines().find_map(|line| line.strip_prefix("result: "));
                let words: Vec<&str> = result.unwrap_or_default().split(' ').collect();
                ensure!(words.len() == 3, "{command:?} gave no result:\n{printed}");
                Ok(Search {
                    has_failed: words[0] == "failed",
                    schedules: words[1].parse()?,
                    seconds: words[2].parse()?,
                })
            }
        }
    }
}

fn build_with(project: &Path, feature: &str) -> Result<PathBuf> {
    let arguments = ["test", "--release", "--no-run", "--message-format=json", "--features", feature];
    let messages = succeed(cargo(project).args(arguments).args(["--target-dir", "target"]))?;
    let executable = Message::parse_stream(messages.as_bytes()).find_map(|message| match message {
        Ok(Message::CompilerArtifact(built)) => built.executable,
        _ => None,
    });
    Ok(executable.context("cargo built no tests")?.into())
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn describe(searches: &[Search], is_correct: bool) -> String {
    let failed = || searches.iter().filter(|search| search.has_failed);
    match (failed().count(), is_correct) {
        (0, true) => format!("{:.0} a second", median(searches.iter().map(|it| it.schedules / it.seconds))),
        (_, true) => "false failure".into(),
        (0, false) => "missed".into(),
        (count, false) => {
            let (schedules, seconds) =
                (median(failed().map(|it| it.schedules)), median(failed().map(|it| it.seconds)));
            let share = if count < searches.len() {
                format!(" ({count} of {})", searches.len())
            } else {
                String::new()
            };
            format!("{schedules} in {:.1} ms{share}", seconds * 1000.0)
        }
    }
}

fn main() -> Result<()> {
    let Arguments { seeds, seconds, tool } = Arguments::parse();
    let project = project_path("tests/schedulers");
    let (shuttle, loom) = (build_with(&project, "shuttle")?, build_with(&project, "loom")?);
    let list = succeed(Command::new(&loom).args(["--list", "--format=terse"]))?;
    let tools = [
        Tool::Explore(chosen_tool(tool)?),
        Tool::Peer { tests: shuttle.clone(), pct_depth: 0 },
        Tool::Peer { tests: shuttle, pct_depth: 3 },
        Tool::Peer { tests: loom, pct_depth: 0 },
    ];
    println!(
        "A bug's cell has the schedules and the time to its first failure, as medians of {seeds} seeds."
    );
    println!(
        "The time of `explore` includes a first run on real threads, shrinking and a confirming replay.\n"
    );
    println!(
        "| | `cargo kcsan explore` | shuttle, random | shuttle, PCT of depth 3 | loom |\n|---|---|---|---|---|"
    );
    let (mut found, mut tries) = ([0; 4], 0);
    for program in list.lines().filter_map(|line| line.strip_suffix(": test")) {
        let (is_correct, mut cells) = (program.starts_with("correct::"), Vec::new());
        for (tool, found) in tools.iter().zip(&mut found) {
            let searches = (1..=seeds).map(|seed| tool.search(&project, program, seed, seconds));
            let searches = searches.collect::<Result<Vec<_>>>()?;
            *found += searches.iter().filter(|search| search.has_failed && !is_correct).count();
            cells.push(describe(&searches, is_correct));
        }
        tries += if is_correct { 0 } else { seeds };
        println!("| `{program}` | {} |", cells.join(" | "));
    }
    println!(
        "| Searches that found their bug | {} |",
        found.map(|count| format!("{count} of {tries}")).join(" | ")
    );
    Ok(())
}
