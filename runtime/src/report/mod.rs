//! Gets a race to whoever prints it.

mod context;
mod log;
pub mod postmortem;
pub mod standalone;

pub use log::{begin, describe, log, publish};
