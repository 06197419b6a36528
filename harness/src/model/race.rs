//! A race as data. These types are also the `races` of the JSON result.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::model::context::{Location, Lock};
use crate::model::frame::{Frame, first_outside_std};
use crate::model::short_name::short;

/// Two conflicting accesses that the runtime saw with nothing ordering them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Race {
    /// A hash of the kind and the accesses' [`Site`]s: the same in every run and on every machine.
    pub id: String,
    pub kind: RaceKind,
    /// How it is known to be a race. It is no part of the `id`.
    #[serde(default)]
    pub proof: Proof,
    /// Every test in which it was seen, sorted.
    pub tests: Vec<String>,
    /// Two accesses, or one for a race of unknown origin. The first came first, or was held up.
    pub accesses: Vec<Access>,
    /// The static that was raced on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub variable: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub location: Option<Location>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_change: Option<ValueChange>,
    /// The atomic operations whose ordering is too weak.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub blame: Vec<Blame>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suppressed_by: Option<Suppression>,
    /// The command that hunts this race again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reproduce: Option<String>,
    /// `KCSAN_VERBOSE` was set, so its text leaves nothing out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) verbose: bool,
    /// For a race in a doctest: the sites under which version 0.1.0 recorded it.
    #[serde(skip)]
    pub(crate) former_sites: Vec<Site>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RaceKind {
    #[default]
    DataRace,
    /// An exclusivity assertion failed.
    Assert,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Proof {
    /// One thread was held at its access while the other came to its own.
    #[default]
    Witness,
    /// Nothing that ran between the two accesses can have ordered them.
    Order,
}

/// One side of a race.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Access {
    /// As the kernel words it: `write`, `read (marked)`, `assert no writes` and so on.
    #[serde(rename = "type")]
    pub kind: String,
    pub size: u64,
    pub address: u64,
    /// The kernel's id of the thread.
    pub thread: u32,
    pub thread_name: String,
    /// The processor. It is not known, and 0, for the earlier access of a proof by order.
    pub cpu: u32,
    /// A signal handler made the access.
    pub interrupt: bool,
    pub site: Site,
    /// Innermost first, inlined frames included. The first frame outside std is where the race is.
    pub frames: Vec<Frame>,
    /// Where the thread was spawned.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spawned_at: Vec<Frame>,
    /// libtest started the thread to run a test on.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub runs_test: bool,
    /// The access is the end of the memory, which counts as a write.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub frees: bool,
    /// The locks that the thread held, or `None` if that is not known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub locks: Option<Vec<Lock>>,
}

/// Where an access is, in terms that survive rebuilds and edits elsewhere in the file.
///
/// Small accessors such as `Cell::set` are looked through, so this names their caller.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Site {
    /// The function's path, without generics or closures.
    pub function: String,
    /// The statement's text on one line. Empty when the source is not at hand.
    pub statement: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ValueChange {
    pub old: u64,
    pub new: u64,
    /// The mask of an exclusive-bits assertion.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mask: Option<u64>,
}

/// An atomic operation that let the two accesses meet without ordering them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Blame {
    /// `store`, `load`, `read-modify-write`, `compare-exchange` or `failed compare-exchange`.
    pub operation: String,
    pub ordering: String,
    /// The ordering that would mend it.
    pub needs: String,
    pub frames: Vec<Frame>,
}

/// Why a race does not fail the run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Suppression {
    /// The filter entry or built-in rule, or `snapshot`.
    pub rule: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Race {
    /// The kernel's headline, such as `data-race in reader / writer`.
    pub fn title(&self) -> String {
        let name = |access: &Access| access.top().map_or("?".into(), |frame| short(&frame.function));
        let mut names: Vec<String> = self.accesses.iter().map(name).collect();
        names.sort_unstable();
        format!("{} in {}", self.kind, names.join(" / "))
    }

    /// The accesses' sites, sorted, so that it does not matter which side was watching.
    pub(crate) fn sites(&self) -> Vec<&Site> {
        let mut sites: Vec<&Site> = self.accesses.iter().map(|access| &access.site).collect();
        sites.sort_unstable();
        sites
    }
}

impl fmt::Display for RaceKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::DataRace => "data-race",
            Self::Assert => "assert: race",
        })
    }
}

impl Access {
    /// The first frame outside std.
    pub fn top(&self) -> Option<&Frame> {
        first_outside_std(&self.frames)
    }

    /// The file and the line of the access's [`Site`], which is the last frame with a quoted line.
    #[doc(hidden)]
    pub fn place(&self) -> Option<String> {
        self.frames.iter().rfind(|frame| frame.source.is_some()).or(self.top())?.position()
    }
}

impl Blame {
    /// The first frame outside std.
    pub fn top(&self) -> Option<&Frame> {
        first_outside_std(&self.frames)
    }
}
