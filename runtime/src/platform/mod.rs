//! Everything in the runtime that is specific to Linux on x86-64 with glibc.

mod ancestry;
mod cpu;
mod libc;
mod signal;
mod syscall;
mod unwind;

pub use ancestry::*;
pub use cpu::*;
pub use libc::*;
pub use signal::*;
pub use syscall::*;
pub use unwind::*;
