//! The options of every command that runs a program under the detector.

use std::time::Duration;

use clap::{Args, value_parser};
use kcsan_harness::__cli::Blessing;
use kcsan_harness::Harness;

use super::cargo;
use crate::output::OutputArgs;

#[derive(Debug, Args)]
#[command(next_help_heading = "What Counts as a Race")]
pub struct ConfigArgs {
    /// strict (the default), weak-memory, permissive, kernel, or a file in .config syntax
    #[arg(long, value_name = "NAME|FILE")]
    pub(super) preset: Option<String>,
    /// Set one option. `cargo kcsan config --help` lists them
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    #[command(flatten)]
    manifest: cargo::Manifest,
}

pub(super) const EFFORT: &str = "Effort";
const SNAPSHOT: &str = "Known Races";
const TERMINAL: &str = "Terminal Output";

#[derive(Debug, Args)]
#[command(next_help_heading = EFFORT)]
pub struct HuntArgs {
    /// Run each test this often. By default the effort goes where a race looks likely
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    runs: Option<u32>,
    /// Run each test for this long, as in 10s or 2m
    #[arg(long, value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,
    /// End a run that takes longer [default: 120s for a test's first run, and more if it is slow]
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
    /// Record the races in the snapshot, so that they no longer fail a run
    #[arg(long, help_heading = SNAPSHOT)]
    bless: bool,
    /// Record only the race with this id
    #[arg(long, value_name = "ID", value_delimiter = ',', conflicts_with = "bless", help_heading = SNAPSHOT)]
    bless_race: Vec<String>,
    /// Drop from the snapshot the races that did not show
    #[arg(long, help_heading = SNAPSHOT)]
    pub prune: bool,
    /// Print every frame of a report, with whole names and paths. The same as --set KCSAN_VERBOSE=y
    #[arg(long, help_heading = TERMINAL)]
    full_stacks: bool,
    /// List the conflicts that looked like races, and that no run proved
    #[arg(long, help_heading = TERMINAL)]
    pub suspects: bool,
    /// Print only the reports and the summary
    #[arg(short, long, help_heading = TERMINAL)]
    pub quiet: bool,
    /// When to use colour
    #[arg(long, value_name = "WHEN", default_value = "auto", help_heading = TERMINAL)]
    pub color: clap::ColorChoice,
    #[command(flatten)]
    pub output: OutputArgs,
}

/// A bare number is seconds.
fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let parsed =
        seconds.map_or_else(|| humantime::parse_duration(text).map_err(|error| error.to_string()), Ok)?;
    if parsed.is_zero() { Err("it must be longer than zero".into()) } else { Ok(parsed) }
}

/// Applies a builder method if the option was given.
pub(super) fn with<T>(harness: Harness, value: Option<T>, method: fn(Harness, T) -> Harness) -> Harness {
    value.into_iter().fold(harness, method)
}

impl ConfigArgs {
    pub fn harness(&self) -> Harness {
        let harness =
            with(Harness::new().cargo_args(self.manifest.words()), self.preset.as_ref(), Harness::preset);
        self.set.iter().fold(harness, Harness::set)
    }
}

impl HuntArgs {
    pub fn blessing(&self) -> Blessing {
        let ids = self.bless_race.iter().map(|id| id.trim().to_ascii_lowercase());
        if self.bless { Blessing::All } else { Blessing::Only(ids.collect()) }
    }

    pub(super) fn apply(&self, harness: Harness) -> Harness {
        let color = (self.color != clap::ColorChoice::Auto).then(|| format!("--color={}", self.color));
        let harness = harness.cargo_args(color).stress(self.stress).fresh(self.fresh);
        let harness = with(harness, self.full_stacks.then_some("KCSAN_VERBOSE=y"), Harness::set);
        let harness = with(with(harness, self.runs, Harness::runs), self.seed, Harness::seed);
        with(with(harness, self.duration, Harness::duration), self.timeout, Harness::timeout)
    }
}
