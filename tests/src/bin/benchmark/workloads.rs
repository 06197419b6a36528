//! The cost on race-free programs that keep two cores busy.

use std::process::Command;

use anyhow::{Result, ensure};
use kcsan_tests::cost::{self, Cost};
use kcsan_tests::{built_executable, project_path, tsan};

use crate::tools::{Headline, Tools};

const WORKLOADS: [&str; 7] = ["maps", "json", "regex", "zstd", "sort", "channel", "dashmap"];

/// A cost over that of the native program.
#[derive(Clone, Copy)]
struct Overhead {
    factor: f64,
    mebibytes: i64,
}

pub fn measure(tools: &Tools, rounds: u32) -> Result<Vec<Headline>> {
    let project = project_path("tests/workloads");
    let build = |command| built_executable(command, &["build", "--release"], "workloads");
    let (native, alone) = (build(tools.native(&project))?, build(tools.ours(&project))?);
    let sanitized = build(tools.tsan(&project))?;
    let commands = || {
        let (mut whole, mut theirs) = (tools.ours(&project), Command::new(&sanitized));
        whole.args(["run", "--release", "--fresh", "--quiet", "--"]);
        // Its checks are timed, and not the printing of what it gets wrong.
        theirs.env(tsan::OPTIONS.0, format!("{}:report_bugs=0", tsan::OPTIONS.1));
        [Command::new(&native), whole, Command::new(&alone), theirs]
    };
    println!("| Workload | Native | `cargo kcsan run` | Our binary on its own | ThreadSanitizer |");
    println!("|---|---|---|---|---|");
    let mut columns: [Vec<Overhead>; 3] = Default::default();
    for workload in WORKLOADS {
        let (mut costs, mut checksum) = ([Cost::UNKNOWN; 4], None);
        for _ in 0..rounds {
            for (cost, mut command) in costs.iter_mut().zip(commands()) {
                let run = cost::run(command.arg(workload))?;
                ensure!(run.succeeded, "{command:?} failed, or reported a race");
                ensure!(
                    *checksum.get_or_insert(run.stdout.clone()) == run.stdout,
                    "{command:?} computed something else"
                );
                cost.refine(run.cost);
            }
        }
        let [native, others @ ..] = costs;
        print!("| {workload} | {:.2} s, {} MiB |", native.seconds, native.mebibytes);
        for (cost, column) in others.iter().zip(&mut columns) {
            let (factor, mebibytes) = (cost.seconds / native.seconds, cost.mebibytes - native.mebibytes);
            print!(" {factor:.1}x, {mebibytes:+} MiB |");
            column.push(Overhead { factor, mebibytes });
        }
        println!();
    }
    println!();
    let [whole, alone, theirs] = columns.map(|column| summary(&column));
    Ok(vec![
        ["Busy programs, over native: mean time, most memory".into(), whole, theirs.clone()],
        ["The same for a binary on its own, where ours only samples".into(), alone, theirs],
    ])
}

/// The mean is geometric.
fn summary(column: &[Overhead]) -> String {
    let factor =
        column.iter().map(|overhead| overhead.factor).product::<f64>().powf(1.0 / column.len() as f64);
    let mebibytes = column.iter().map(|overhead| overhead.mebibytes).max().unwrap_or(0);
    format!("{factor:.1}x, {mebibytes:+} MiB")
}
