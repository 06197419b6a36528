//! Joining a thread by its handle, which libc gives to another thread as soon as the join has ended.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use super::locks;
use super::scheduled::as_step;
use crate::data::hash;
use crate::detect::order;
use crate::dispatch;
use crate::schedule;

unsafe extern "C" {
    fn __real_pthread_join(handle: usize, result: *mut c_void) -> c_int;
}

/// The joins that have yet to acquire, by a hash of the handle. SeqCst: one is counted before libc frees
/// its handle, and until it has the clock.
fn joins(handle: usize) -> &'static AtomicU32 {
    static JOINS: [AtomicU32; 256] = [const { AtomicU32::new(0) }; 256];
    &JOINS[hash::short(handle, 8)]
}

/// Both the new thread and its parent call this before the program can learn of the handle.
pub(super) fn assign(handle: usize, ordinal: u32) {
    if order::is_on() {
        dispatch::enter(|_, _| order::assign_handle(handle, ordinal, joins(handle).load(SeqCst) != 0));
    }
}

#[inline(always)]
pub(super) fn join<R>(handle: usize, real: impl FnOnce() -> R) -> R {
    as_step(0, |access| schedule::join(access, handle));
    joins(handle).fetch_add(1, SeqCst);
    let result = real();
    locks::acquire(order::detached_address(handle));
    joins(handle).fetch_sub(1, SeqCst);
    result
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn __wrap_pthread_join(handle: usize, result: *mut c_void) -> c_int {
    // SAFETY: the program's own call.
    join(handle, || unsafe { __real_pthread_join(handle, result) })
}
