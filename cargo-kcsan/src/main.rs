//! The `cargo kcsan` command line.

mod ci;
mod output;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo")]
enum Cargo {
    #[command(subcommand)]
    Kcsan(Command),
}

#[derive(clap::Subcommand)]
enum Command {
    Ci(ci::CiArgs),
}

fn main() -> ExitCode {
    let Cargo::Kcsan(Command::Ci(args)) = Cargo::parse();
    ExitCode::from(args.run().unwrap_or_else(|error| {
        eprintln!("error: {}", output::inert(&format!("{error:#}")));
        2
    }))
}
