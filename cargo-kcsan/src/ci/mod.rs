//! `cargo kcsan ci`: writes a workflow, prints its matrix and merges its results.

mod init;
mod matrix;
mod merge;
mod source;
mod workspace;

use anyhow::Result;

#[derive(Debug, clap::Args)]
pub struct CiArgs {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Write a GitHub Actions workflow, and the action that it uses, into this repository
    Init(init::InitArgs),
    /// Print the jobs of a run as a matrix for `fromJSON`
    Matrix(matrix::MatrixArgs),
    /// Join the jobs' JSON results into one verdict
    Merge(merge::MergeArgs),
}

impl CiArgs {
    /// Returns the exit code.
    pub fn run(self) -> Result<u8> {
        match self.command {
            Command::Init(args) => args.run().map(|()| 0),
            Command::Matrix(args) => args.run().map(|()| 0),
            Command::Merge(args) => args.run(),
        }
    }
}

#[cfg(test)]
fn parse<Args: clap::Args>(words: &[&str]) -> Result<Args, clap::Error> {
    let command = Args::augment_args(clap::Command::new("ci").no_binary_name(true));
    Args::from_arg_matches(&command.try_get_matches_from(words)?)
}
