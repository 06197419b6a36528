//! The slow path of every hook: enters the runtime, and hands the event to each detector.

mod entry;
mod events;
pub mod lifecycle;
mod lifetimes;
mod scheduled;

pub use entry::enter;
pub use events::{atomic, check, compiler_fence, fence, lean_atomic, plain, scalar};
pub use lifetimes::{allocate, end_local, end_thread_storage, free, note_block, note_block_freed};
