//! The symbols that the program calls: the compilers' hooks, annotations, and wrapped libc functions.

mod annotations;
mod atomics;
mod checks;
mod children;
mod handles;
mod heap;
mod libc;
mod locks;
mod memory;
mod names;
mod routing;
mod scheduled;
mod signals;
mod stand_ins;
mod start;
mod system;
mod threads;
mod tsan_interface;
mod uninstrumented;
