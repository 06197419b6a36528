//! What the instrumentation of `cargo kcsan` and its runtime must agree on.
//!
//! The runtime, the pass and the shim are compiled outside cargo, each with a copy of this crate that
//! [`recipe::with_abi`] builds.
#![cfg_attr(kcsan_embedded, no_std)]

mod order;
#[cfg(not(kcsan_embedded))]
pub mod recipe;
mod wrapped;

pub use order::Order;
pub use wrapped::WRAPPED;

/// These eight bytes come right before each instrumented function, so that a caller can recognise it.
pub const MARKER: u64 = 0x9d31_6e61_7363_6b0f;
