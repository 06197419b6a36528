//! Plans and makes the runs. A guess may choose where to look; only a proof makes a report.
//!
//! A binary first runs as `cargo test` runs it (`first`), and what fails there is looked into
//! (`retrial`). Further runs (`pursuit`) go to its suspects and to its tests that have threads.

mod attempt;
mod binary;
mod effort;
mod first;
mod job;
mod leads;
mod ledger;
mod machine;
mod memory;
mod parallel;
mod pursuit;
mod quarry;
mod rerun;
mod retrial;
mod roll;
mod state;
mod stress;
mod suite;
mod weakening;

pub(crate) use self::effort::Effort;
pub(crate) use self::ledger::Ledger;
pub(crate) use self::rerun::Rerun;
pub(crate) use self::state::Hunt;
pub use self::state::{Observer, Progress};
