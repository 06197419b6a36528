//! Vector clocks that may overstate the order between threads, and never understate it.
//!
//! Nothing here reads the program's memory or a static, so the property test runs it as it is.

mod clock;
mod kernel;
pub mod keys;
mod lock;
mod objects;
mod overflow;
mod shared;
mod slots;
#[cfg(test)]
mod tests;
mod thread_clocks;

// The lock and the slots take these from here, so that their tests can give them loom's.
use core::hint;
use core::sync::atomic;

use crate::data::shadow_value::SLOTS;

pub use kernel::{KernelObject, Reach, Use};
pub use objects::Write;
pub use shared::SharedClocks;
pub use thread_clocks::{AtomicStep, Effect, ThreadClocks};
