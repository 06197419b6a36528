//! What to build and run, and how hard to look.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use crate::hunt::Effort;

/// Builds and runs a package under the detector, as `cargo kcsan` does.
///
/// Snapshot files are not consulted, so every race that no filter hides is in [`races`](crate::Outcome::races).
///
/// ```no_run
/// let outcome = kcsan_harness::Harness::new()
///     .manifest_path("tests/racy/Cargo.toml")
///     .preset("weak-memory")
///     .test()?;
/// assert_eq!(outcome.races[0].title(), "data-race in racy::read / racy::write");
/// # Ok::<(), anyhow::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Harness {
    pub(crate) cargo_args: Vec<String>,
    pub(crate) filter: Option<String>,
    pub(crate) args: Vec<OsString>,
    pub(crate) preset: Option<String>,
    pub(crate) assignments: Vec<String>,
    pub(crate) effort: Effort,
    pub(crate) seed: Option<u64>,
    pub(crate) fresh: bool,
    pub(crate) replay: Option<String>,
}

impl Harness {
    /// For the package in the current directory, with the defaults of `cargo kcsan test`.
    pub fn new() -> Self {
        Self::default()
    }

    pub fn manifest_path(self, path: impl AsRef<Path>) -> Self {
        self.cargo_args([format!("--manifest-path={}", path.as_ref().display())])
    }

    /// Cargo's long options for packages, targets, features and profiles, such as `--test=stress`.
    pub fn cargo_args(mut self, args: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.cargo_args.extend(args.into_iter().map(Into::into));
        self
    }

    /// Only the tests whose names contain this.
    pub fn filter(mut self, filter: impl Into<String>) -> Self {
        self.filter = Some(filter.into());
        self
    }

    /// What would follow `--`.
    pub fn args(mut self, args: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.args.extend(args.into_iter().map(Into::into));
        self
    }

    /// A built-in preset's name, or a file.
    pub fn preset(mut self, preset: impl Into<String>) -> Self {
        self.preset = Some(preset.into());
        self
    }

    /// One option, as in `KCSAN_SKIP_WATCH=200`.
    pub fn set(mut self, assignment: impl Into<String>) -> Self {
        self.assignments.push(assignment.into());
        self
    }

    /// Runs each test this often, and at least once.
    pub fn runs(mut self, runs: u32) -> Self {
        self.effort.runs = Some(runs);
        self
    }

    /// Runs each test for this long. With [`runs`](Self::runs) too, the first limit reached ends it.
    pub fn duration(mut self, duration: Duration) -> Self {
        self.effort.duration = Some(duration);
        self
    }

    /// Ends a run that takes longer than this.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.effort.timeout = Some(timeout);
        self
    }

    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    /// Disturbs the schedule more, and tries more schedules.
    pub fn stress(mut self, stress: bool) -> Self {
        self.effort.stress = stress;
        self
    }

    /// Has [`explore`](Self::explore) run one test once, in its [`schedule`](crate::TestResult::schedule).
    pub fn replay(mut self, schedule: impl Into<String>) -> Self {
        self.replay = Some(schedule.into());
        self
    }

    /// Ignores what earlier invocations learned.
    pub fn fresh(mut self, fresh: bool) -> Self {
        self.fresh = fresh;
        self
    }
}
