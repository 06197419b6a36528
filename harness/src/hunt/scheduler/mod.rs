//! The harness's side of the scheduler, for the stages that choose schedules.
//!
//! A `generator` proposes a schedule, an `executor` runs it in a fork, and `verdict` says what its end means.
//! One that goes wrong is replayed, shrunk and told by `investigate`.

mod executor;
mod generator;
pub(super) mod investigate;
mod preemptible;
mod shrink;
mod verdict;

pub(super) use self::executor::{Account, Executor, Run, sites_of};
pub(super) use self::generator::{Generator, with_patience};
pub(super) use self::preemptible::PreemptibleSites;
pub(super) use self::verdict::{Escape, Failure, Verdict};
