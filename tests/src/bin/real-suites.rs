//! Runs the tests that popular crates ship: plainly, under ThreadSanitizer, and under two presets.
//!
//! `real-suites [CRATE]...` prints a table, and keeps logs and results under `target/real-suites`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cargo_metadata::MetadataCommand;
use kcsan_harness::{Outcome, Status};
use kcsan_tests::{TARGET, cargo, cargo_with_tsan, copy_sources, project_path, release_tool, timed};

struct Suite {
    name: &'static str,
    version: &'static str,
    arguments: &'static [&'static str],
}

/// For each test binary. One of rayon's runs for over ten minutes under ThreadSanitizer.
const TSAN_LIMIT_SECONDS: u32 = 120;

const SUITES: [Suite; 8] = [
    Suite { name: "bytes", version: "1.12.2", arguments: &["--tests"] },
    Suite { name: "arc-swap", version: "1.9.5", arguments: &["--tests"] },
    Suite { name: "crossbeam-deque", version: "0.8.8", arguments: &["--tests"] },
    Suite { name: "parking_lot", version: "0.13.0", arguments: &["--tests"] },
    // The tests of later versions need a newer Rust than 1.95.
    Suite { name: "rusqlite", version: "0.40.2", arguments: &["--tests", "--features=bundled"] },
    Suite { name: "rayon", version: "1.12.0", arguments: &["--tests"] },
    Suite {
        name: "tokio",
        version: "1.54.2",
        arguments: &["--test=sync_*", "--test=rt_*", "--features=full,test-util"],
    },
    Suite { name: "crossbeam-channel", version: "0.5.17", arguments: &["--tests"] },
];

impl Suite {
    /// Has cargo download the crate, and copies it to where it can be built.
    fn fetch(&self, root: &Path) -> Result<PathBuf> {
        let Self { name, version, .. } = self;
        let directory = root.join(format!("{name}-{version}"));
        if directory.join("Cargo.toml").is_file() {
            return Ok(directory);
        }
        let manifest = root.join("fetch/Cargo.toml");
        fs_err::create_dir_all(root.join("fetch"))?;
        let package = "[package]\nname = 'fetch'\n[lib]\npath = 'none.rs'\n[workspace]";
        fs_err::write(&manifest, format!("{package}\n[dependencies]\n{name} = '={version}'"))?;
        let packages = MetadataCommand::new().manifest_path(manifest).exec()?.packages;
        let package = packages.iter().find(|package| package.name == *name).context("cargo left it out")?;
        copy_sources(package.manifest_path.parent().context("it has a directory")?.as_ref(), &directory)?;
        // As for a user of the crate, dependencies resolve to what the registry has now.
        _ = std::fs::remove_file(directory.join("Cargo.lock"));
        Ok(directory)
    }

    /// Builds first, so that only the tests are timed.
    fn run(&self, test: impl Fn() -> Command, log: &Path) -> Result<(String, f64)> {
        let (built, _) = timed(test().args(self.arguments).arg("--no-run"))?;
        ensure!(
            built.status.success(),
            "{} does not build:\n{}",
            self.name,
            String::from_utf8_lossy(&built.stderr)
        );
        let (output, seconds) = timed(test().args(self.arguments))?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        fs_err::write(log, &text)?;
        Ok((text, seconds))
    }

    /// The cells of its row, and whether all went as under `cargo test`.
    fn measure(&self, root: &Path, tool: &Path) -> Result<(Vec<String>, bool)> {
        let directory = self.fetch(root)?;
        let file = |suffix: &str| root.join(format!("{}.{suffix}", self.name));
        let test = |mut command: Command, target: &str| {
            command.arg("test").env("CARGO_TARGET_DIR", root.join(target));
            command
        };
        let to_the_end = |mut command: Command| {
            command.args(["--no-fail-fast", "--target", TARGET]);
            command
        };
        let (plain, seconds) =
            self.run(|| to_the_end(test(cargo(&directory), "target")), &file("plain.log"))?;
        let passed = passed_count(&plain);
        let mut cells =
            vec![format!("{} {}", self.name, self.version), format!("{passed} passed, {seconds:.0} s")];

        let tsan = || {
            let mut command = to_the_end(test(cargo_with_tsan(&directory), "target-tsan"));
            command.arg(format!("--config=target.{TARGET}.runner='timeout --verbose {TSAN_LIMIT_SECONDS}'"));
            command
        };
        let (text, seconds) = self.run(tsan, &file("tsan.log"))?;
        let reports: BTreeSet<&str> =
            text.lines().filter(|line| line.starts_with("SUMMARY: Thread")).collect();
        let cut_short = match text.matches("timeout: sending signal").count() {
            0 => String::new(),
            binaries => format!(", {binaries} cut short"),
        };
        cells.push(format!(
            "{} passed, {} reports, {seconds:.0} s{cut_short}",
            passed_count(&text),
            reports.len()
        ));

        let mut agrees = true;
        for preset in ["strict", "weak-memory"] {
            let json = file(&format!("{preset}.json"));
            let ours = || {
                let mut command = test(Command::new(tool), "target");
                command.current_dir(&directory).args(["--fresh", "--preset", preset, "--json"]).arg(&json);
                command
            };
            let (_, seconds) = self.run(ours, &file(&format!("{preset}.log")))?;
            let outcome: Outcome = serde_json::from_slice(&fs_err::read(&json)?)?;
            let count = outcome.tests.iter().filter(|test| test.status == Status::Passed).count();
            agrees &= count >= passed;
            let (races, known) = (outcome.races.len(), outcome.suppressed.len());
            cells.push(format!("{count} passed, {races} reports, {known} known, {seconds:.0} s"));
        }
        Ok((cells, agrees))
    }
}

fn passed_count(log: &str) -> usize {
    let count = |line: &str| line.strip_prefix("test result: ")?.split(' ').nth(1)?.parse::<usize>().ok();
    log.lines().filter_map(count).sum()
}

fn main() -> Result<()> {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    for name in &wanted {
        ensure!(SUITES.iter().any(|suite| suite.name == name), "there is no suite `{name}`");
    }
    let (root, tool) = (project_path("target/real-suites"), release_tool()?);
    println!("| Crate | `cargo test` | ThreadSanitizer | `strict` | `weak-memory` |\n|---|---|---|---|---|");
    let mut all_agree = true;
    for suite in
        SUITES.iter().filter(|suite| wanted.is_empty() || wanted.iter().any(|name| name == suite.name))
    {
        let (cells, agrees) = suite.measure(&root, &tool)?;
        println!("| {} |", cells.join(" | "));
        all_agree &= agrees;
    }
    ensure!(all_agree, "fewer tests passed than under `cargo test`; see {}", root.display());
    Ok(())
}
