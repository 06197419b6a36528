//! Builds and runs tests under the `cargo kcsan` data race detector.

mod atomic_file;
mod merge;
mod outcome;
mod race;
mod snapshot;

pub use outcome::{
    Checked, Disturbance, FilterUse, Outcome, Status, Suspect, TestResult, UnseenRace, Verdict,
};
pub use race::{Access, Blame, Frame, Race, RaceKind, Site, Suppression, ValueChange};
