//! Measures native code, ours and ThreadSanitizer side by side, on `tests/workloads`.
//!
//! `benchmark [run|hunt|build]...` prints those tables, or all three.

use std::io::Read;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use kcsan_tests::{TARGET, built_executable, cargo, cargo_with_tsan, project_path, release_tool, timed};

const WORKLOADS: [&str; 7] = ["maps", "json", "regex", "zstd", "sort", "channel", "dashmap"];
/// The best of this many counts, since noise only adds time.
const ROUNDS: usize = 3;

#[derive(Clone, PartialEq, PartialOrd)]
struct Cost {
    seconds: f64,
    mebibytes: i64,
    checksum: String,
}

struct Bench {
    tool: PathBuf,
    sources: PathBuf,
    target: PathBuf,
}

impl Bench {
    fn cargo(&self) -> Command {
        let mut cargo = cargo(&self.sources);
        cargo.env("CARGO_TARGET_DIR", &self.target);
        cargo
    }

    fn kcsan(&self) -> Command {
        let mut tool = Command::new(&self.tool);
        tool.current_dir(&self.sources).env("CARGO_TARGET_DIR", &self.target);
        tool
    }

    /// Native, ours and ThreadSanitizer's.
    fn binaries(&self) -> Result<[PathBuf; 3]> {
        let mut tsan = cargo_with_tsan(&self.sources);
        tsan.env("CARGO_TARGET_DIR", self.target.join("tsan")).env("CARGO_BUILD_TARGET", TARGET);
        let build = |command: Command| built_executable(command, &["build", "--release"], "workloads");
        Ok([build(self.cargo())?, build(self.kcsan())?, build(tsan)?])
    }

    fn single_runs(&self) -> Result<()> {
        let binaries = self.binaries()?;
        println!("| Workload | Native | Ours | ThreadSanitizer |\n|---|---|---|---|");
        let mut ratios = [Vec::new(), Vec::new()];
        for workload in WORKLOADS {
            let mut best: [Option<Cost>; 3] = Default::default();
            for index in (0..binaries.len()).cycle().take(ROUNDS * binaries.len()) {
                let cost = measure(Command::new(&binaries[index]).arg(workload))?;
                best[index] = best[index].take().filter(|best| *best < cost).or(Some(cost));
            }
            let [Some(native), Some(ours), Some(tsan)] = best else { bail!("there were no rounds") };
            print!("| {workload} | {:.2} s, {} MiB |", native.seconds, native.mebibytes);
            for (cost, ratios) in [ours, tsan].iter().zip(&mut ratios) {
                ensure!(cost.checksum == native.checksum, "{workload} computed something else");
                ratios.push(cost.seconds / native.seconds);
                print!(
                    " {:.1}x, {:+} MiB |",
                    cost.seconds / native.seconds,
                    cost.mebibytes - native.mebibytes
                );
            }
            println!();
        }
        println!("| geometric mean | | {:.2}x | {:.1}x |\n", mean(&ratios[0]), mean(&ratios[1]));
        Ok(())
    }

    fn whole_hunts(&self) -> Result<()> {
        let [native, _, tsan] = self.binaries()?;
        println!("| Workload | `cargo kcsan run --release` | One ThreadSanitizer run |\n|---|---|---|");
        let mut ratios = Vec::new();
        for workload in WORKLOADS {
            let baseline = measure(Command::new(&native).arg(workload))?.mebibytes;
            let ours =
                measure(self.kcsan().args(["run", "--release", "--fresh", "--quiet", "--", workload]))?;
            let theirs = measure(Command::new(&tsan).arg(workload))?;
            ratios.push(ours.seconds / theirs.seconds);
            let cell = |cost: &Cost| format!("{:.1} s, {:+} MiB", cost.seconds, cost.mebibytes - baseline);
            println!("| {workload} | {} | {} |", cell(&ours), cell(&theirs));
        }
        println!("| geometric mean | {:.2}x | 1x |\n", mean(&ratios));
        Ok(())
    }

    fn builds(&self) -> Result<()> {
        let cold = self.target.join("cold");
        let seconds = |mut command: Command, arguments: &[&str]| {
            let (output, seconds) =
                timed(command.env("CARGO_TARGET_DIR", &cold).arg("test").args(arguments))?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            Ok(seconds)
        };
        let mut best = [f64::INFINITY; 4];
        for _ in 0..ROUNDS {
            if cold.exists() {
                fs_err::remove_dir_all(&cold)?;
            }
            let runs: [(Command, &[&str]); 4] = [
                (self.cargo(), &["--no-run"]),
                (self.kcsan(), &["--no-run"]),
                (self.cargo(), &[]),
                (self.kcsan(), &[]),
            ];
            for (best, (command, arguments)) in best.iter_mut().zip(runs) {
                *best = best.min(seconds(command, arguments)?);
            }
        }
        println!(
            "Cold debug build: {:.1} s, {:.2}x that of `cargo test --no-run`.",
            best[1],
            best[1] / best[0]
        );
        println!(
            "With nothing changed and no test to run: {:.2} s more than `cargo test`.",
            best[3] - best[2]
        );
        Ok(())
    }
}

fn mean(ratios: &[f64]) -> f64 {
    ratios.iter().product::<f64>().powf(1.0 / ratios.len() as f64)
}

/// The memory is the peak of the largest process.
fn measure(command: &mut Command) -> Result<Cost> {
    command
        .env("TSAN_OPTIONS", "report_bugs=0:atexit_sleep_ms=0")
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let start = Instant::now();
    let mut child = command.spawn()?;
    let mut checksum = String::new();
    child.stdout.take().context("it was piped")?.read_to_string(&mut checksum)?;
    let mut status = -1;
    // SAFETY: zeros are a valid `rusage`, and the child is ours.
    let usage = unsafe {
        let mut usage = std::mem::zeroed();
        libc::wait4(child.id() as libc::pid_t, &raw mut status, 0, &raw mut usage);
        usage
    };
    ensure!(status == 0, "{command:?} failed, or reported a race");
    Ok(Cost { seconds: start.elapsed().as_secs_f64(), mebibytes: usage.ru_maxrss / 1024, checksum })
}

fn main() -> Result<()> {
    let bench = Bench {
        tool: release_tool()?,
        sources: project_path("tests/workloads"),
        target: project_path("target/benchmark"),
    };
    let mut parts: Vec<String> = std::env::args().skip(1).collect();
    if parts.is_empty() {
        parts = ["run", "hunt", "build"].map(String::from).into();
    }
    parts.iter().try_for_each(|part| match part.as_str() {
        "run" => bench.single_runs(),
        "hunt" => bench.whole_hunts(),
        "build" => bench.builds(),
        other => bail!("unknown part `{other}`; use run, hunt or build"),
    })
}
