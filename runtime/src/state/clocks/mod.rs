//! Vector clocks that may overstate the order between threads, and never understate it.
//!
//! Nothing here reads the program's memory or a static, so the property test runs it as it is.

mod clock;
mod lanes;
mod lock;
mod objects;
mod timeline;

pub use objects::Write;
pub use timeline::{AtomicStep, Effect, Timeline, World};
