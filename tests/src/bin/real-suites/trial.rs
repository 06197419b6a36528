//! One crate in one profile, under each tool.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::Result;
use kcsan_harness::{Outcome, Race, Status};
use kcsan_tests::cargo;
use kcsan_tests::tsan::{self, ThreadSanitizer};

use crate::suite::Suite;

/// The exit code of `timeout`.
const OUT_OF_TIME: i32 = 124;

pub struct Trial<'a> {
    pub suite: &'a Suite,
    pub profile: &'a str,
    pub directory: PathBuf,
    pub root: &'a Path,
    pub has_doctests: bool,
    pub limit_seconds: u32,
}

/// How one command went.
pub struct Finding {
    /// For the table.
    pub cell: String,
    pub passed: usize,
    /// It was built and ran to its end, and no test failed.
    pub is_whole: bool,
    /// Races outside the files in which the suite is known to have true ones.
    pub untraced: usize,
}

struct Run {
    log: String,
    code: Option<i32>,
    seconds: f64,
}

impl Run {
    fn time(&self) -> String {
        let ending = if self.code == Some(OUT_OF_TIME) { ", cut short" } else { "" };
        format!("{:.0} s{ending}", self.seconds)
    }
}

const NOT_BUILT: &str = "does not build";

impl Trial<'_> {
    fn file(&self, tool: &str, extension: &str) -> PathBuf {
        self.root.join(format!("{}.{}.{tool}.{extension}", self.suite.name, self.profile))
    }

    /// Builds first, so that only the tests are timed, and the compiling of doctests. `None` if that fails.
    fn run(&self, tool: &Command, name: &str, arguments: &[&OsStr]) -> Result<Option<Run>> {
        let log = self.file(name, "log");
        let test = |limit: u32, arguments: &[&OsStr]| -> Result<Run> {
            let mut command = Command::new("timeout");
            command.args(["--signal=INT", "--kill-after=10", &limit.to_string()]).arg(tool.get_program());
            command
                .args(arguments)
                .args(["--profile", self.profile])
                .args(self.suite.arguments(self.has_doctests));
            command.env("CARGO_TARGET_DIR", self.root.join("target")).current_dir(&self.directory);
            command.envs(tool.get_envs().filter_map(|(name, value)| Some((name, value?))));
            // A pipe would stay open for as long as any process that a test left behind.
            let (file, start) = (fs_err::File::create(&log)?.into_file(), Instant::now());
            let code = command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).status()?.code();
            let seconds = start.elapsed().as_secs_f64();
            Ok(Run { log: String::from_utf8_lossy(&fs_err::read(&log)?).into_owned(), code, seconds })
        };
        let no_limit = 0;
        let is_built = test(no_limit, &["test".as_ref(), "--no-run".as_ref()])?.code == Some(0);
        is_built.then(|| test(self.limit_seconds, arguments)).transpose()
    }

    /// Runs `test`, or `explore` with so many `schedules`.
    pub fn ours(&self, tool: &Path, preset: &str, schedules: Option<u32>) -> Result<Finding> {
        let runs = schedules.map(|schedules| format!("--runs={schedules}"));
        let (command, effort) = match &runs {
            Some(runs) => ("explore", vec![runs.as_str(), "--duration=2s"]),
            None => ("test", vec!["--fresh"]),
        };
        let name = format!("{command}.{preset}");
        let json = self.file(&name, "json");
        _ = std::fs::remove_file(&json);
        let words = [command].into_iter().chain(effort).chain(["--preset", preset, "--json"]);
        let arguments: Vec<&OsStr> = words.map(OsStr::new).chain([json.as_ref()]).collect();
        let Some(run) = self.run(&Command::new(tool), &name, &arguments)? else {
            return Ok(unfinished(NOT_BUILT));
        };
        let Ok(text) = std::fs::read(json) else { return Ok(unfinished("left no result")) };
        let outcome: Outcome = serde_json::from_slice(&text)?;
        let count =
            |wanted: fn(Status) -> bool| outcome.tests.iter().filter(|test| wanted(test.status)).count();
        let (passed, failed) = (count(|status| status == Status::Passed), count(Status::is_failure));
        let explorations = || outcome.tests.iter().filter_map(|test| test.exploration.as_ref());
        let escaped = explorations().filter(|exploration| exploration.not_explored.is_some()).count();
        let explored = explorations().filter(|it| it.not_explored.is_none() && it.schedules > 0).count();
        let counts = [
            (passed, "passed"),
            (failed, "failed"),
            (explored, "explored"),
            (escaped, "not explored"),
            (outcome.races.len(), "reported"),
            (outcome.suppressed.len(), "known"),
            (outcome.warnings.len(), "warned"),
        ];
        // `cargo test` cannot tell whose fault a failure in a chosen schedule is.
        let fails_anyway =
            outcome.tests.iter().any(|test| test.status.is_failure() && test.schedule.is_none());
        Ok(Finding {
            cell: cell(&counts, &run),
            passed,
            is_whole: passed > 0 && !fails_anyway && !outcome.build_failed && !outcome.interrupted,
            untraced: outcome.races.iter().filter(|race| !self.is_traced(race)).count(),
        })
    }

    fn is_traced(&self, race: &Race) -> bool {
        let mut files =
            race.accesses.iter().flat_map(|access| &access.frames).filter_map(|frame| frame.file.as_ref());
        files.any(|file| self.suite.races_in.iter().any(|known| file.ends_with(known)))
    }

    pub fn plain(&self) -> Result<Finding> {
        self.with_cargo(&cargo(&self.directory), "plain")
    }

    pub fn sanitized(&self, tsan: &ThreadSanitizer) -> Result<Finding> {
        let mut cargo = tsan.cargo(&self.directory);
        self.with_cargo(cargo.env("CARGO_TARGET_DIR", self.root.join("target-tsan")), "tsan")
    }

    fn with_cargo(&self, cargo: &Command, name: &str) -> Result<Finding> {
        let Some(run) = self.run(cargo, name, &["test".as_ref(), "--no-fail-fast".as_ref()])? else {
            return Ok(unfinished(NOT_BUILT));
        };
        let total = |word: usize| -> usize {
            let count =
                |line: &str| line.strip_prefix("test result: ")?.split(' ').nth(word)?.parse::<usize>().ok();
            run.log.lines().filter_map(count).sum()
        };
        let reports: BTreeSet<_> = run.log.lines().filter(|line| tsan::reports_a_race(line)).collect();
        let (passed, failed) = (total(1), total(3));
        let cell = cell(&[(passed, "passed"), (failed, "failed"), (reports.len(), "reported")], &run);
        Ok(Finding { cell, passed, is_whole: run.code == Some(0), untraced: reports.len() })
    }
}

fn unfinished(cell: &str) -> Finding {
    Finding { cell: cell.to_owned(), passed: 0, is_whole: false, untraced: 0 }
}

fn cell(counts: &[(usize, &str)], run: &Run) -> String {
    let counts = counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}"));
    counts.chain([run.time()]).collect::<Vec<_>>().join(", ")
}
