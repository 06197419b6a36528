//! Plans and makes the runs. A guess may choose where to look; only a witness makes a report.

mod attempt;
mod effort;
mod job;
mod leads;
mod memory;
mod pursuit;
mod rerun;
mod state;
mod stress;
mod suite;

pub(crate) use self::effort::Effort;
use self::job::Job;
pub(crate) use self::rerun::Rerun;
pub(crate) use self::state::{Hunt, lock};
pub use self::state::{Observer, Progress};
