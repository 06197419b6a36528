//! The symbols that the program calls: the compilers' hooks, annotations, and wrapped libc functions.

mod annotations;
mod atomics;
mod buffers;
mod checks;
mod children;
mod futex;
mod handles;
mod heap;
mod kernel;
mod libc;
mod locks;
mod mappings;
mod memory;
mod names;
mod quarantine;
mod routing;
mod scheduled;
mod signals;
mod stand_ins;
mod start;
mod system;
mod threads;
mod tsan_interface;
mod uninstrumented;
