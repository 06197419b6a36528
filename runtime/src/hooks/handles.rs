//! The handles of threads. libc gives a handle, with its stack and thread-locals, to a later thread.
//!
//! A program may keep data by those addresses, so the later thread is ordered after the earlier one. That
//! would hide the races between detached threads that do not overlap. So the last few of those stay joinable.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::locks;
use super::scheduled::as_step;
use crate::detect::order;
use crate::platform;
use crate::schedule;
use crate::state::clocks::keys;

unsafe extern "C" {
    fn __real_pthread_join(handle: usize, result: *mut c_void) -> c_int;
    fn __real_pthread_detach(handle: usize) -> c_int;
}

/// Threads that the program has detached, and we have not yet. AcqRel: passes a handle to its detacher.
static DEFERRED: [AtomicUsize; 32] = [const { AtomicUsize::new(0) }; 32];
/// Relaxed: it only chooses an entry.
static DETACHES: AtomicUsize = AtomicUsize::new(0);

#[inline(always)]
pub(super) fn join<R>(handle: usize, real: impl FnOnce() -> R) -> R {
    as_step(0, |access| schedule::join(access, handle));
    // The join gives the handle up.
    locks::release(keys::detached(handle));
    let result = real();
    locks::acquire(keys::detached(handle));
    result
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn __wrap_pthread_join(handle: usize, result: *mut c_void) -> c_int {
    // SAFETY: the program's own call.
    join(handle, || unsafe { __real_pthread_join(handle, result) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_pthread_detach(handle: usize) -> c_int {
    locks::release(keys::detached(handle));
    // Under a limit on address space, the program may need the room of those stacks.
    if !order::is_on() || platform::memory_limit() != usize::MAX {
        // SAFETY: the program's own call.
        return unsafe { __real_pthread_detach(handle) };
    }
    let oldest = DEFERRED[DETACHES.fetch_add(1, Relaxed) % DEFERRED.len()].swap(handle, AcqRel);
    if oldest != 0 {
        // SAFETY: the program's own call, made late. The handle stays valid until it is made.
        unsafe { __real_pthread_detach(oldest) };
    }
    0
}

/// libc has taken back the handles of the other threads.
pub(super) fn after_fork() {
    DEFERRED.iter().for_each(|entry| entry.store(0, Relaxed));
}
