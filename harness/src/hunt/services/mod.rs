//! What the stages call to start a process and to report. Nothing here decides what to run.

mod hunt;
mod reporter;
mod rerun;
mod runner;

pub(crate) use self::hunt::Hunt;
pub(crate) use self::rerun::Rerun;
pub(super) use self::runner::{RunOptions, RunResult, Runner};
