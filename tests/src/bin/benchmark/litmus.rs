//! Races found, false reports and cost, on small tests whose verdicts are known.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cargo_metadata::Message;
use kcsan_harness::{Outcome, Status};
use kcsan_tests::cost::{self, Cost};
use kcsan_tests::{project_path, succeed, timed, tsan};

use crate::tools::{Headline, Tools};

/// For each process under ThreadSanitizer, which defers signals and so can make a test wait for ever.
const TSAN_LIMIT_SECONDS: u32 = 30;

/// What a suite's name says of its tests.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Racy,
    TooWeaklyOrdered,
    Correct,
}

impl Kind {
    fn of(suite: &str) -> Self {
        if suite.ends_with("clean") || suite.ends_with("lies") {
            Self::Correct
        } else if suite.starts_with("missing_") || suite.ends_with("orderings") {
            Self::TooWeaklyOrdered
        } else {
            Self::Racy
        }
    }

    /// The default command, but for the races that only `weak-memory` looks for.
    fn options(self) -> &'static [&'static str] {
        if self == Self::TooWeaklyOrdered { &["--preset", "weak-memory"] } else { &[] }
    }
}

/// How one tool did on one suite. A try is one test in one round.
#[derive(Clone, Copy)]
struct Score {
    tries: usize,
    reported: usize,
    cost: Cost,
    /// A run of the whole suite crashed or hung, so its cost says nothing.
    broke_off: bool,
}

struct Suite<'a> {
    tools: &'a Tools,
    project: &'a Path,
    name: String,
    kind: Kind,
    sanitized: PathBuf,
}

impl Suite<'_> {
    /// Returns the tests that ran.
    fn try_ours(&self, score: &mut Score) -> Result<Vec<String>> {
        let json = self.tools.target.join("litmus.json");
        _ = std::fs::remove_file(&json);
        let mut command = self.tools.ours(self.project);
        command.args(["test", "--fresh", "--all-features", "--test", &self.name, "--json"]).arg(&json);
        score.cost.refine(cost::run(command.args(self.kind.options()))?.cost);
        let outcome: Outcome = serde_json::from_slice(&fs_err::read(json)?)?;
        let tests: Vec<_> = outcome.tests.into_iter().filter(|test| test.status != Status::Ignored).collect();
        ensure!(!tests.is_empty(), "{command:?} ran no test");
        let racing: BTreeSet<_> = outcome.races.iter().flat_map(|race| &race.tests).collect();
        score.tries += tests.len();
        score.reported += tests.iter().filter(|test| racing.contains(&test.name)).count();
        Ok(tests.into_iter().map(|test| test.name).collect())
    }

    /// It is timed as users run it. But it does not repeat a report within a process, nor name the test, so
    /// for the count each test gets a process of its own.
    fn try_tsan(&self, tests: &[String], score: &mut Score) -> Result<()> {
        let runner = format!("--config=target.'cfg(unix)'.runner='timeout -sKILL {TSAN_LIMIT_SECONDS}'");
        let whole = cost::run(self.tools.tsan(self.project).args([
            "test",
            &runner,
            "--all-features",
            "--test",
            &self.name,
        ]))?;
        score.broke_off |= !whole.stdout.contains("test result: ");
        score.cost.refine(whole.cost);
        for test in tests {
            let mut alone = Command::new("timeout");
            alone
                .args(["-sKILL", &TSAN_LIMIT_SECONDS.to_string()])
                .arg(&self.sanitized)
                .args(["--exact", test]);
            // A count needs no function names.
            alone.current_dir(self.project).env(tsan::OPTIONS.0, format!("{}:symbolize=0", tsan::OPTIONS.1));
            let (output, _) = timed(&mut alone)?;
            ensure!(
                String::from_utf8_lossy(&output.stdout).contains("running 1 test"),
                "{alone:?} ran no test"
            );
            score.tries += 1;
            score.reported +=
                usize::from(String::from_utf8_lossy(&output.stderr).lines().any(tsan::reports_a_race));
        }
        Ok(())
    }
}

/// Builds every suite with both tools, so that no build is timed.
fn suites<'a>(tools: &'a Tools, project: &'a Path) -> Result<Vec<Suite<'a>>> {
    let build = ["test", "--no-run", "--all-features", "--test=*"];
    succeed(tools.ours(project).args(build))?;
    let messages = succeed(tools.tsan(project).args(build).arg("--message-format=json-render-diagnostics"))?;
    let mut suites = Vec::new();
    for message in Message::parse_stream(messages.as_bytes()) {
        if let Message::CompilerArtifact(built) = message?
            && built.target.is_test()
        {
            let (name, sanitized) =
                (built.target.name, built.executable.context("a test is a program")?.into());
            suites.push(Suite { tools, project, kind: Kind::of(&name), name, sanitized });
        }
    }
    suites.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(suites)
}

pub fn measure(tools: &Tools, rounds: u32) -> Result<Vec<Headline>> {
    let project = project_path("tests/fixtures/litmus");
    println!("| Suite | Should report | `cargo kcsan test` | ThreadSanitizer |\n|---|---|---|---|");
    let mut rows = Vec::new();
    for suite in suites(tools, &project)? {
        let mut scores = [Score { tries: 0, reported: 0, cost: Cost::UNKNOWN, broke_off: false }; 2];
        for _ in 0..rounds {
            let tests = suite.try_ours(&mut scores[0])?;
            suite.try_tsan(&tests, &mut scores[1])?;
        }
        let [ours, theirs] = scores.map(|Score { tries, reported, cost, broke_off }| {
            if broke_off {
                return format!("{reported} of {tries}, crashes or hangs as a whole");
            }
            format!("{reported} of {tries}, {:.1} s, {} MiB", cost.seconds, cost.mebibytes)
        });
        let expected = if suite.kind == Kind::Correct { "none" } else { "all" };
        println!("| `{}` | {expected} | {ours} | {theirs} |", suite.name);
        rows.push((suite.kind, scores));
    }
    println!();

    // With no kind, it takes the suites that both tools run to the end.
    let headline = |title: &str, kind: Option<Kind>, figure: fn(&[Score]) -> String| {
        let chosen = || rows.iter().filter(|row| kind.map_or(!row.1[1].broke_off, |kind| kind == row.0));
        let cell = |tool: usize| figure(&chosen().map(|row| row.1[tool]).collect::<Vec<_>>());
        [title.to_owned(), cell(0), cell(1)]
    };
    Ok(vec![
        headline("Races found", Some(Kind::Racy), reported),
        headline(
            "Too weak orderings found, ours with `--preset weak-memory`",
            Some(Kind::TooWeaklyOrdered),
            reported,
        ),
        headline("False reports", Some(Kind::Correct), reported),
        headline("Time, for the suites that both finish", None, |scores| {
            format!("{:.1} s", scores.iter().map(|score| score.cost.seconds).sum::<f64>())
        }),
        headline("Peak memory, for the same", None, |scores| {
            format!("{} MiB", scores.iter().map(|score| score.cost.mebibytes).max().unwrap_or(0))
        }),
    ])
}

fn reported(scores: &[Score]) -> String {
    let sum = |count: fn(&Score) -> usize| scores.iter().map(count).sum::<usize>();
    format!("{} of {}", sum(|score| score.reported), sum(|score| score.tries))
}
