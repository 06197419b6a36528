//! The commands and their options.

mod cargo;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, value_parser};
use kcsan_harness::__cli::{Blessing, Partition};
use kcsan_harness::Harness;

use crate::ci::CiArgs;
use crate::output::OutputArgs;

const EXIT_CODES: &str =
    "Exit codes: 0 nothing to report, 66 a race, 101 a failed build or test, 2 wrong usage, 130 interrupted.";

/// Finds data races in Rust and in the C that it links. With no command, runs the tests.
#[derive(Debug, Parser)]
#[command(name = "cargo-kcsan", bin_name = "cargo kcsan", version, args_conflicts_with_subcommands = true, after_help = EXIT_CODES)]
// Without a command, a word is parsed only in order to be refused.
#[command(mut_arg("filter", |filter| filter.hide(true)))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub test: TestArgs,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Build the tests and run them again and again under the detector
    #[command(after_help = EXIT_CODES)]
    Test(TestArgs),
    /// The same for a binary or an example. Only its first run has your terminal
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
    Doctor,
    /// Remove what the tool built and learned in this workspace
    Clean(CleanArgs),
    /// Write a GitHub Actions workflow, print its matrix, or merge its results
    Ci(CiArgs),
    #[command(name = "__standalone", hide = true)]
    Standalone { job: String, session: PathBuf },
}

#[derive(Debug, Args)]
pub struct ConfigArgs {
    /// strict (the default), weak-memory, permissive, kernel, or a file in .config syntax
    #[arg(long, value_name = "NAME|FILE")]
    preset: Option<String>,
    /// Set one option. `cargo kcsan config --help` lists them
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    manifest: cargo::Manifest,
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
pub struct HuntArgs {
    /// Run each test this often. By default the effort goes where the suspects are
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    runs: Option<u32>,
    /// Run each test for this long, as in 10s or 2m
    #[arg(long, value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,
    /// End a run that takes longer [default: 120s for a test's first run]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    timeout: Option<Duration>,
    /// Repeat the tool's random choices
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Disturb the schedule more, and try more schedules
    #[arg(long)]
    stress: bool,
    /// Ignore what earlier invocations learned
    #[arg(long)]
    fresh: bool,
    /// List the suspects that no run confirmed
    #[arg(long)]
    pub suspects: bool,
    /// Record the races in the snapshot, so that they no longer fail a run
    #[arg(long)]
    bless: bool,
    /// Record only the race with this id
    #[arg(long, value_name = "ID", value_delimiter = ',', conflicts_with = "bless")]
    bless_race: Vec<String>,
    /// Drop from the snapshot the races that did not show
    #[arg(long)]
    pub prune: bool,
    /// Print only the reports and the summary
    #[arg(short, long)]
    pub quiet: bool,
    /// When to use colour
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    pub color: clap::ColorChoice,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct TestArgs {
    /// Run only the tests whose names contain this
    pub filter: Option<String>,
    /// Arguments for the test binaries
    #[arg(last = true)]
    args: Vec<OsString>,
    /// Run one shard of the tests
    #[arg(long, value_name = "hash:M/N")]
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

/// A bare number is seconds.
fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let parsed =
        seconds.map_or_else(|| humantime::parse_duration(text).map_err(|error| error.to_string()), Ok)?;
    if parsed.is_zero() { Err("it must be longer than zero".into()) } else { Ok(parsed) }
}

/// Applies a builder method if the option was given.
fn with<T>(harness: Harness, value: Option<T>, method: fn(Harness, T) -> Harness) -> Harness {
    value.into_iter().fold(harness, method)
}

impl ConfigArgs {
    pub fn harness(&self) -> Harness {
        let harness =
            with(Harness::new().cargo_args(self.manifest.words()), self.preset.as_ref(), Harness::preset);
        self.set.iter().fold(harness, Harness::set)
    }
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
        self.config.harness().cargo_args(self.compilation.words()).cargo_args(quiet.then_some("--quiet"))
    }
}

impl BuildArgs {
    pub fn harness(&self) -> Harness {
        self.common.harness(self.quiet).cargo_args(self.building.words()).cargo_args(self.selection.words())
    }
}

impl HuntArgs {
    pub fn blessing(&self) -> Blessing {
        let ids = self.bless_race.iter().map(|id| id.trim().to_ascii_lowercase());
        if self.bless { Blessing::All } else { Blessing::Only(ids.collect()) }
    }

    fn harness(&self, common: &CommonArgs) -> Harness {
        let color = (self.color != clap::ColorChoice::Auto).then(|| format!("--color={}", self.color));
        let harness = common.harness(self.quiet).cargo_args(color).stress(self.stress).fresh(self.fresh);
        let harness = with(with(harness, self.runs, Harness::runs), self.seed, Harness::seed);
        with(with(harness, self.duration, Harness::duration), self.timeout, Harness::timeout)
    }
}

impl TestArgs {
    pub fn harness(&self) -> Harness {
        let harness = self
            .hunt
            .harness(&self.common)
            .cargo_args(self.selection.words())
            .cargo_args(self.testing.words());
        with(harness.args(&self.args), self.filter.as_ref(), Harness::filter)
    }
}

impl RunArgs {
    pub fn harness(&self) -> Harness {
        self.hunt.harness(&self.common).cargo_args(self.building.words()).args(&self.args)
    }
}
