//! The symbols that the program calls: the compilers' hooks, annotations, and wrapped libc functions.

mod annotations;
mod atomics;
mod children;
mod heap;
mod libc;
mod memory;
mod names;
mod signals;
mod start;
mod threads;
mod tsan_interface;
mod unknown;

use crate::detect::weak;
use crate::state::session::Session;
use crate::state::thread::{self, Local};

pub fn start(session: Session) {
    heap::start(session);
}

/// Tells the runtime of synchronisation that is not an atomic operation.
#[inline(always)]
fn synchronise(note: impl FnOnce(&Local)) {
    if !thread::local().casual.get() {
        thread::enter(|_, local| {
            weak::close(local);
            note(local);
        });
    }
}
