//! Measures the default command beside ThreadSanitizer at its best, and prints Markdown.

mod builds;
mod litmus;
mod tools;
mod workloads;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use kcsan_tests::chosen_tool;

use tools::Tools;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Races found, false reports and cost, on tests/fixtures/litmus
    Litmus,
    /// Cost on the race-free programs of tests/workloads
    Workloads,
    /// The time of a cold build, and of a start with nothing to do
    Build,
}

/// Measures cargo-kcsan beside ThreadSanitizer with an instrumented std
#[derive(Parser)]
struct Arguments {
    #[arg(default_values = ["litmus", "workloads"])]
    parts: Vec<Part>,
    /// How often to take each measurement. The fastest counts, and the reports of all
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The cargo-kcsan to measure [default: a release build]
    #[arg(long)]
    tool: Option<PathBuf>,
}

fn main() -> Result<()> {
    let Arguments { parts, rounds, tool } = Arguments::parse();
    let tools = Tools::new(chosen_tool(tool)?)?;
    let mut headlines = Vec::new();
    for part in parts {
        match part {
            Part::Litmus => headlines.extend(litmus::measure(&tools, rounds)?),
            Part::Workloads => headlines.extend(workloads::measure(&tools, rounds)?),
            Part::Build => builds::measure(&tools, rounds)?,
        }
    }
    if !headlines.is_empty() {
        println!("| | `cargo kcsan` | ThreadSanitizer |\n|---|---|---|");
        headlines.iter().for_each(|cells| println!("| {} |", cells.join(" | ")));
    }
    Ok(())
}
