//! libc's waits, clocks and sources of chance, as they are under the scheduler.
//!
//! The functions that other wrappers call return `None` where libc is to do the work.

mod environment;
pub(super) mod futex;
pub(super) mod io;
pub(super) mod locks;
pub(super) mod numbered;
mod thread;
pub(super) mod time;

pub(super) use environment::__wrap_getrandom;
pub(super) use thread::as_step;
