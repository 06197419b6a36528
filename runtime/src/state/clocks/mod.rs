//! Vector clocks that may overstate the order between threads, and never understate it.
//!
//! Nothing here reads the program's memory or a static, so the property test runs it as it is.

mod clock;
mod lanes;
mod lock;
mod objects;
#[cfg(test)]
mod tests;
mod timeline;

// The lock and the lanes take these from here, so that their tests can give them loom's.
use core::hint;
use core::sync::atomic;

use crate::data::trace::LANES;

pub use objects::Write;
pub use timeline::{AtomicStep, Effect, Timeline, World};
