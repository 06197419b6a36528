//! The result of one invocation, which `--json` writes as it is.

use serde::{Deserialize, Serialize};

use crate::model::ordering::AtomicOrdering;
use crate::model::{Frame, Race};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    pub schema: u32,
    pub preset: String,
    pub seed: u64,
    /// The shard that ran, as in `hash:1/4`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partition: Option<String>,
    /// The packages named with `--package`, sorted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub packages: Vec<String>,
    pub build_failed: bool,
    /// A signal ended the invocation early.
    pub interrupted: bool,
    pub tests: Vec<TestResult>,
    pub races: Vec<Race>,
    /// Races that a filter, a built-in rule or a snapshot accounts for.
    pub suppressed: Vec<Race>,
    /// Recorded races that did not show although one of their tests ran.
    pub unseen: Vec<UnseenRace>,
    /// Guesses that no run confirmed. They never affect the verdict.
    pub suspects: Vec<Suspect>,
    pub filters: Vec<FilterUse>,
    pub checked: Checked,
    /// Why the runs may have checked less than was meant. They never affect the verdict.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// From `cargo kcsan orderings`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub orderings: Option<Vec<AtomicOrdering>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TestResult {
    /// The name that libtest lists.
    pub name: String,
    /// The package and target that hold the test, as in `my-crate::test/stress`.
    pub binary: String,
    pub status: Status,
    pub runs: u32,
    pub seconds: f64,
    /// The ids of the races that it showed, except those that a filter or the snapshot accounted for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub races: Vec<String>,
    /// The start and end of what the test printed, unless it passed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    /// Set when the test passes undisturbed but went wrong under the detector's delays.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub under_delays: Option<Disturbance>,
    /// The word that `explore --replay` takes, if the test failed or raced in a chosen schedule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule: Option<String>,
    /// That schedule's steps, as text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub story: Option<String>,
    /// Set if the test was given to the scheduler.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exploration: Option<Exploration>,
}

/// What the chosen schedules of a test are worth.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Exploration {
    /// Those that ran to their end.
    pub schedules: u32,
    /// Two schedules are the same if each of their operations saw the same writes.
    pub distinct: u32,
    /// The last quarter of the schedules had one that was new, so more would show more.
    pub new_ones_still_came: bool,
    /// Something outside the process had a say, so a replay may differ.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub depends_on_outside: bool,
    /// Why the test does not count as explored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_explored: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Status {
    #[default]
    Passed,
    Failed,
    TimedOut,
    Crashed,
    Ignored,
}

/// How a test went wrong under the detector's delays.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Disturbance {
    pub status: Status,
    pub seed: u64,
    pub output: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UnseenRace {
    pub id: String,
    pub title: String,
    /// The snapshot demands that it shows.
    pub required: bool,
}

/// Two accesses that the clocks took for unordered, with no proof that they race.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Suspect {
    pub test: String,
    pub frames: Vec<Frame>,
}

/// How many races one filter entry accounted for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilterUse {
    pub rule: String,
    pub hits: u32,
}

/// How much was looked at, so that "no races" can be weighed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Checked {
    /// Processes that ran tests under the detector.
    pub runs: u64,
    pub watchpoints: u64,
    /// Reports and watchpoints lost to a full table.
    pub dropped: u64,
    pub not_instrumented: Vec<String>,
    /// The workspace's code ran atomics weaker than `SeqCst`, whose orderings this preset does not check.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_unchecked_orderings: bool,
    /// The places of conflicting accesses that this preset took for ordered, though only a `Relaxed`
    /// operation lay between them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub relaxed_conflicts: Vec<[Frame; 2]>,
}

/// What an [`Outcome`] comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    Clean,
    /// A race that is neither suppressed nor recorded, or a required race that did not show.
    Race,
    /// The build or a test failed.
    Failure,
    Interrupted,
}

impl Outcome {
    pub const SCHEMA: u32 = 1;

    pub fn verdict(&self) -> Verdict {
        if !self.races.is_empty() || self.unseen.iter().any(|race| race.required) {
            Verdict::Race
        } else if self.build_failed || self.tests.iter().any(|test| test.status.is_failure()) {
            Verdict::Failure
        } else if self.interrupted {
            Verdict::Interrupted
        } else {
            Verdict::Clean
        }
    }
}

impl Status {
    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Passed | Self::Ignored)
    }
}

impl Verdict {
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Clean => 0,
            Self::Race => 66,
            Self::Failure => 101,
            Self::Interrupted => 130,
        }
    }
}
