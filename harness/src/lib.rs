//! Builds and runs tests under the `cargo kcsan` data race detector, and returns typed reports.
//!
//! [`Harness`] drives another target from an ordinary test. [`Contest`] races closures inside a test
//! that runs under `cargo kcsan`. [`Race::normalized`] is made for `insta::assert_snapshot!`.

mod atomic_file;
mod build;
mod contest;
mod control;
mod digest;
mod display;
mod filter;
mod findings;
mod function_name;
mod harness;
mod hunt;
mod interrupt;
mod invocation;
mod judge;
mod merge;
mod metadata;
mod naming;
mod outcome;
mod partition;
mod project;
mod race;
mod run;
mod settings;
mod snapshot;
mod speculation;
mod standalone;
mod symbols;

pub use contest::Contest;
pub use harness::Harness;
pub use outcome::{
    Checked, Disturbance, FilterUse, Outcome, Status, Suspect, TestResult, UnseenRace, Verdict,
};
pub use race::{Access, Blame, Frame, Race, RaceKind, Site, Suppression, ValueChange};

/// For the command line of the same version. No part of the library's interface.
#[doc(hidden)]
pub mod __cli {
    pub use crate::atomic_file::write as write_atomically;
    pub use crate::build::toolchain::describe as describe_toolchain;
    pub use crate::control::control;
    pub use crate::hunt::Progress;
    pub use crate::interrupt::catch_signals;
    pub use crate::invocation::{Invocation, Mode, SnapshotNews, describe_config};
    pub use crate::partition::Partition;
    pub use crate::standalone::serve;
}
