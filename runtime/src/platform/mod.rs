//! Everything in the runtime that is specific to Linux on x86-64 with glibc.

mod cpu;
mod libc;
mod signal;
mod syscall;

pub use cpu::*;
pub use libc::*;
pub use signal::*;
pub use syscall::*;
