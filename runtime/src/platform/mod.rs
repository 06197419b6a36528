//! Everything in the runtime that is specific to Linux with glibc, or to a processor.

mod ancestry;
mod code;
pub mod error;
mod handover;
mod libc;
mod mappings;
#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
mod processor;
mod readiness;
mod signal;
mod stacks;
mod status;
mod syscall;
mod unwind;

pub use ancestry::*;
pub use code::*;
pub use handover::*;
pub use libc::*;
pub use mappings::*;
pub(crate) use processor::*;
pub use readiness::*;
pub use signal::*;
pub use stacks::*;
pub use status::*;
pub use syscall::*;
pub use unwind::*;
