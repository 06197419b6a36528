//! Tells the `cargo kcsan` data race detector what a program
//! intends. In any other build, all of it compiles to nothing.
//!
//! - **Intended races**: [`data_race!`], [`DataRacy`], [`disable`], and with the `macros` feature the
//!   `no_kcsan` attribute. They silence reports, and do not make a race defined behaviour.
//! - **Seqlocks**: [`atomic_region`], [`flat_atomic_region`] and [`atomic_next`].
//! - **Assertions**, which also catch misuse of atomics in safe code: [`assert_exclusive_writer`],
//!   [`assert_exclusive_access`], their `_scoped` forms, and [`assert_exclusive_bits`].
//! - **Control** from inside the program: [`control`] and [`counter`].
//!
//! ```
//! use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
//!
//! /// Only the producer may call this.
//! fn advance(tail: &AtomicUsize) {
//!     kcsan::assert_exclusive_writer(tail);
//!     tail.store(tail.load(Relaxed) + 1, Relaxed);
//! }
//! # advance(&AtomicUsize::new(0));
//! ```
#![no_std]

mod assertions;
mod control;
mod guard;
mod racy;
mod runtime;

pub use assertions::{
    assert_exclusive_access, assert_exclusive_access_scoped, assert_exclusive_bits, assert_exclusive_writer,
    assert_exclusive_writer_scoped,
};
pub use control::{control, counter, CommandRefused};
pub use guard::{__poll_disabled, atomic_next, atomic_region, disable, flat_atomic_region, Guard};
#[cfg(feature = "macros")]
pub use kcsan_macros::no_kcsan;
pub use racy::DataRacy;
