//! The commands and their options.

mod cargo;
mod hunt;
mod nextest;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use kcsan_harness::__cli::{NEXTEST_RUNNER, Partition};
use kcsan_harness::Harness;

pub use self::hunt::{ConfigArgs, HuntArgs};
use self::hunt::{EFFORT, with};
pub use self::nextest::NextestArgs;
use crate::ci::CiArgs;

const EXIT_CODES: &str =
    "Exit codes: 0 nothing to report, 66 a race, 101 a failed build or test, 2 wrong usage, 130 interrupted.";

const EXAMPLES: &str = "\
Examples:
  cargo kcsan                                Run all tests, and exit with 66 after a race
  cargo kcsan --preset weak-memory           Also find atomic orderings that are too weak
  cargo kcsan test queue --duration 10s      Spend longer on the tests with `queue` in their names
  cargo kcsan explore queue                  Run those tests in many chosen schedules
  cargo kcsan run --example server -- 8080   Check a program
  cargo kcsan --bless                        Record today's races, so that only new ones fail";

/// Finds data races in Rust and in the C that it links. With no command, runs the tests.
#[derive(Debug, Parser)]
#[command(name = "cargo-kcsan", bin_name = "cargo kcsan", version, args_conflicts_with_subcommands = true)]
#[command(after_help = format!("{EXAMPLES}\n\n{EXIT_CODES}"))]
// Without a command, a word is parsed only in order to be refused. `mut_arg` would move it behind `--`.
#[command(mut_args(|arg| if arg.get_id() == "filter" { arg.hide(true) } else { arg }))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub test: TestArgs,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Build the tests and run them again and again under the detector
    #[command(after_help = format!("{EXAMPLES}\n\n{EXIT_CODES}"))]
    Test(TestArgs),
    /// Run each test that has threads in many chosen schedules, and fail if any of them does
    #[command(after_help = EXIT_CODES)]
    Explore(ExploreArgs),
    /// Run the tests through cargo-nextest
    #[command(subcommand)]
    Nextest(NextestCommand),
    /// Say which atomic orderings the tests prove to be needed
    #[command(after_help = format!("{EXIT_CODES} With --fail-under, 1 too few orderings tested."))]
    Orderings(OrderingsArgs),
    /// Build and run a binary or an example. Only its first run has your terminal
    #[command(after_help = EXIT_CODES)]
    Run(RunArgs),
    /// Build binaries that sample on their own, print their races and then exit with 66
    Build(BuildArgs),
    /// Print every option's value and where it came from
    #[command(after_help = format!("Options of the detector:\n{}", kcsan_presets::help()))]
    Config(ConfigArgs),
    /// Show or change the detector's state in a running process
    Ctl {
        pid: u32,
        /// on, off, !FUNCTION, blacklist, whitelist, skip_watch=N, udelay_task=N or udelay_interrupt=N
        #[arg(value_name = "COMMAND")]
        commands: Vec<String>,
    },
    /// Check the toolchain, and prove on a built-in race that detection works
    Doctor(crate::doctor::DoctorArgs),
    /// Remove what the tool built and learned in this workspace
    Clean(CleanArgs),
    /// Write a GitHub Actions workflow, print its matrix, or merge its results
    Ci(CiArgs),
    #[command(name = "__standalone", hide = true)]
    Standalone { job: String, session: PathBuf },
    #[command(name = NEXTEST_RUNNER, hide = true, disable_help_flag = true)]
    NextestRunner {
        executable: PathBuf,
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
}

#[derive(Debug, Subcommand)]
pub enum NextestCommand {
    /// Run the tests. A race fails its test
    #[command(disable_help_flag = true)]
    Run {
        // clap only accepts these. `NextestArgs` parses them, since clap would drop a leading `--`.
        #[arg(trailing_var_arg = true, allow_hyphen_values = true, value_name = "ARGS")]
        _words: Vec<OsString>,
    },
}

#[derive(Debug, Args)]
pub struct CleanArgs {
    /// Path to Cargo.toml
    #[arg(long, value_name = "PATH")]
    manifest_path: Option<PathBuf>,
    /// Remove DIRECTORY/kcsan
    #[arg(long, value_name = "DIRECTORY")]
    target_dir: Option<String>,
    /// Override a value of cargo's configuration
    #[arg(long, value_name = "KEY=VALUE|PATH")]
    config: Vec<String>,
}

#[derive(Debug, Args)]
pub struct CommonArgs {
    #[command(flatten)]
    config: ConfigArgs,
    #[command(flatten)]
    compilation: cargo::Compilation,
    #[command(flatten)]
    cargo_only: cargo::CargoOnly,
}

#[derive(Debug, Args)]
pub struct BuildArgs {
    /// Print none of cargo's progress
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    building: cargo::Building,
    #[command(flatten)]
    selection: cargo::Selection,
}

#[derive(Debug, Args)]
pub struct TestArgs {
    /// Run only the tests whose names contain this
    pub filter: Option<String>,
    /// Arguments for the test binaries
    #[arg(last = true)]
    args: Vec<OsString>,
    /// Run one shard of the tests
    #[arg(long, value_name = "hash:M/N|count:M/N", help_heading = EFFORT)]
    pub partition: Option<Partition>,
    #[command(flatten)]
    pub hunt: HuntArgs,
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    selection: cargo::Selection,
    #[command(flatten)]
    testing: cargo::Testing,
}

#[derive(Debug, Args)]
pub struct ExploreArgs {
    /// Run one test once, in the schedule that a report has named
    #[arg(long, value_name = "SCHEDULE", conflicts_with_all = ["runs", "duration", "stress", "partition", "prune"])]
    replay: Option<String>,
    /// Replay under this command, as in "gdb --args"
    #[arg(long, value_name = "COMMAND", requires = "replay")]
    pub debugger: Option<String>,
    #[command(flatten)]
    pub test: TestArgs,
}

#[derive(Debug, Args)]
pub struct OrderingsArgs {
    /// Exit with 1 if a smaller share of the orderings is tested
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub fail_under: Option<f64>,
    /// Leave out the orderings in the tests' own code
    #[arg(long)]
    pub exclude_tests: bool,
    #[command(flatten)]
    pub test: TestArgs,
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().trim_end_matches('%').parse().ok();
    number.filter(|number| (0.0..=100.0).contains(number)).ok_or("expected a number from 0 to 100")
}

#[derive(Debug, Args)]
pub struct RunArgs {
    /// Arguments for the program
    #[arg(trailing_var_arg = true)]
    args: Vec<OsString>,
    #[command(flatten)]
    pub hunt: HuntArgs,
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    building: cargo::Building,
}

impl CleanArgs {
    pub fn harness(&self) -> Harness {
        let harness = Harness::new()
            .cargo_args(self.target_dir.iter().map(|directory| format!("--target-dir={directory}")))
            .cargo_args(self.config.iter().map(|value| format!("--config={value}")));
        with(harness, self.manifest_path.as_ref(), Harness::manifest_path)
    }
}

impl CommonArgs {
    fn harness(&self, quiet: bool) -> Harness {
        self.config
            .harness()
            .cargo_args(self.compilation.words())
            .cargo_args(self.cargo_only.words())
            .cargo_args(quiet.then_some("--quiet"))
    }
}

impl BuildArgs {
    pub fn harness(&self) -> Harness {
        self.common.harness(self.quiet).cargo_args(self.building.words()).cargo_args(self.selection.words())
    }
}

impl TestArgs {
    pub fn names_preset(&self) -> bool {
        self.common.config.preset.is_some()
    }

    pub fn harness(&self) -> Harness {
        let harness = self
            .hunt
            .apply(self.common.harness(self.hunt.quiet))
            .cargo_args(self.selection.words())
            .cargo_args(self.testing.words());
        with(harness.args(&self.args), self.filter.as_ref(), Harness::filter)
    }
}

impl ExploreArgs {
    pub fn harness(&self) -> Harness {
        with(self.test.harness(), self.replay.as_ref(), Harness::replay)
    }
}

impl RunArgs {
    pub fn harness(&self) -> Harness {
        self.hunt
            .apply(self.common.harness(self.hunt.quiet))
            .cargo_args(self.building.words())
            .args(&self.args)
    }
}
