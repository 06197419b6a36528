//! Builds and runs tests under the `cargo kcsan` data race detector, and returns typed reports.
//!
//! [`Harness`] drives another target from an ordinary test. [`Contest`] races closures inside a test
//! that runs under `cargo kcsan`. With the `insta` feature, `assert_races_snapshot!` checks the races of either.

// The layers, from the bottom up. Each uses only those before it.
mod base;

mod model;

mod config;

mod run;

mod build;

mod evidence;

mod verdict;

mod hunt;

mod api;

pub use api::contest::Contest;
pub use api::harness::Harness;
pub use model::{Access, Blame, Frame, Proof, Race, RaceKind, Site, Suppression, ValueChange};
pub use model::{AtomicOrdering, Exploration, Location, LocationKind, Lock, OrderingStatus};
pub use model::{Checked, Disturbance, FilterUse, Outcome, Status, Suspect, TestResult, UnseenRace, Verdict};

/// For the expansion of [`assert_races_snapshot!`].
#[cfg(feature = "insta")]
#[doc(hidden)]
pub mod __insta {
    pub use insta::assert_snapshot;

    pub use crate::api::assertion::normalized;
}

/// For the command line of the same version. No part of the library's interface.
#[doc(hidden)]
pub mod __cli {
    pub use crate::api::control::control;
    pub use crate::api::invocation::{Invocation, Mode, SnapshotNews, describe_config};
    pub use crate::api::nextest::{NEXTEST_RUNNER, NextestRunner};
    pub use crate::api::standalone::serve;
    pub use crate::api::workspace::{clean, configured_preset};
    pub use crate::base::atomic_file::write as write_atomically;
    pub use crate::base::interrupt::catch_signals;
    pub use crate::build::describe_toolchain;
    pub use crate::hunt::Progress;
    pub use crate::model::partition::Partition;
    pub use crate::verdict::snapshot::Blessing;
}
