//! What the tool adds to a build, and to a start.

use std::process::Command;

use anyhow::Result;
use kcsan_tests::{project_path, succeed};

use crate::tools::Tools;

pub fn measure(tools: &Tools, rounds: u32) -> Result<()> {
    let (project, cold) = (project_path("tests/workloads"), tools.target.join("cold"));
    let mut best = [f64::INFINITY; 4];
    for _ in 0..rounds {
        if cold.exists() {
            fs_err::remove_dir_all(&cold)?;
        }
        let runs: [(Command, &[&str]); 4] = [
            (tools.native(&project), &["--no-run"]),
            (tools.ours(&project), &["--no-run"]),
            (tools.native(&project), &[]),
            (tools.ours(&project), &[]),
        ];
        for (best, (mut command, arguments)) in best.iter_mut().zip(runs) {
            let start = std::time::Instant::now();
            succeed(command.env("CARGO_TARGET_DIR", &cold).arg("test").args(arguments))?;
            *best = best.min(start.elapsed().as_secs_f64());
        }
    }
    let [plain_build, build, plain_start, start] = best;
    println!("Cold debug build: {build:.1} s, {:.2}x that of `cargo test --no-run`.", build / plain_build);
    println!(
        "With nothing changed and no test to run: {:.2} s more than `cargo test`.\n",
        start - plain_start
    );
    Ok(())
}
