//! The slow path of every hook: takes a turn in the runtime, and hands the event to each detector.

mod events;
pub mod life;
mod turn;

pub use events::{atomic, check, fence, free, plain, scalar};
pub use turn::enter;
