//! The two programs by which `cargo kcsan` puts hooks into a build: an LLVM [`pass`] and a compiler [`shim`].
//!
//! The build script compiles this source with `kcsan_pass` into [`PASS`], and with `kcsan_shim` into
//! [`SHIM`]. The harness embeds both, so that the library can drive a build from inside any program.

mod callees;
#[cfg(not(kcsan_shim))]
pub mod pass;
pub mod pass_protocol;
pub mod protocol;
#[cfg(not(kcsan_pass))]
pub mod shim;

#[cfg(kcsan_shim)]
use shim::main;

/// The pass as a shared library.
#[cfg(not(kcsan_embedded))]
pub static PASS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/pass"));

/// The shim as an executable.
#[cfg(not(kcsan_embedded))]
pub static SHIM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/shim"));
