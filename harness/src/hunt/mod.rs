//! Runs the tests. A guess may choose where to look, and only a proof makes a report.
//!
//! `pipeline` takes each binary through the stages below, which do not know each other. They exchange
//! the types in `data`, and start processes and report through `services`. Those that choose schedules
//! use `scheduler`.
//!
//! | Stage | Does | Gives |
//! |---|---|---|
//! | `plan` | Lists and selects the tests | `Job` |
//! | `first_run` | Runs them as `cargo test` does | `FirstRuns` |
//! | `judge` | Decides which failures count | `Tested` |
//! | `search` | Looks for more, within a budget | A `Test` for each |
//! | `orderings` | Weakens orderings, for that command only | |

mod data;
mod first_run;
mod judge;
mod orderings;
mod pipeline;
mod plan;
mod scheduler;
mod search;
mod services;
mod suite;

pub(crate) use self::data::Effort;
pub use self::data::{Observer, Progress};
pub(crate) use self::services::{Hunt, Rerun};
pub(crate) use self::suite::run;
