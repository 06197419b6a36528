//! Larger stacks. Hooks make frames larger, so a recursion that fits without us might overflow with us.

use core::ffi::c_int;

use super::libc::{ThreadAttributes, pthread_attr_destroy, pthread_attr_getstack};
use super::processor::{call, syscall};
use super::syscall::memory_limit;

/// The smallest frames, of two words, grow the most: they come to save every register that a hook may use.
const GROWTH: usize = 8;
const MOST_ADDED_BYTES: usize = 1 << 30;
/// The kernel leaves twice this much room for the main stack, whatever its limit was at `exec`.
const MOST_MAIN_BYTES: usize = 64 << 20;

unsafe extern "C" {
    fn pthread_getattr_default_np(attributes: *mut ThreadAttributes) -> c_int;
    fn pthread_attr_getstacksize(attributes: *const ThreadAttributes, bytes: *mut usize) -> c_int;
    fn pthread_attr_setstacksize(attributes: *mut ThreadAttributes, bytes: usize) -> c_int;
}

/// Under a limit on address space, larger stacks would take what the program needs.
fn enlarged(bytes: usize) -> usize {
    let added = if memory_limit() == usize::MAX { bytes.saturating_mul(GROWTH - 1) } else { 0 };
    bytes.saturating_add(added.min(MOST_ADDED_BYTES))
}

/// Calls `create` with attributes that ask for a larger stack, and if that fails with the given ones.
///
/// # Safety
/// `attributes` is null or points to the attributes of a thread.
pub unsafe fn with_larger_stack(attributes: usize, create: impl Fn(usize) -> c_int) -> c_int {
    let (mut larger, mut start, mut bytes) = (ThreadAttributes([0; 8]), 0usize, 0);
    // SAFETY: by the contract. A copy of the program's attributes shares their memory, and is not destroyed.
    let error = unsafe {
        match (attributes as *const ThreadAttributes).as_ref() {
            Some(given) => larger.0 = given.0,
            None if pthread_getattr_default_np(&raw mut larger) != 0 => return create(attributes),
            None => {}
        }
        pthread_attr_getstack(&raw const larger, &raw mut start, &raw mut bytes);
        // glibc keeps the end of the stack, which is null unless the program brings its own.
        let is_libcs = start == 0 || start.wrapping_add(bytes) == 0;
        pthread_attr_getstacksize(&raw const larger, &raw mut bytes);
        let is_set = is_libcs && pthread_attr_setstacksize(&raw mut larger, enlarged(bytes)) == 0;
        let error = is_set.then(|| create(&raw const larger as usize));
        if attributes == 0 {
            pthread_attr_destroy(&raw mut larger);
        }
        error
    };
    if error == Some(0) { 0 } else { create(attributes) }
}

/// Raises the limit on the main thread's stack if `is_wanted`, and returns how far that stack surely reaches.
pub fn enlarge_main_stack(is_wanted: bool) -> usize {
    const STACK: usize = 3;
    let mut limits = [0usize; 2];
    // SAFETY: prlimit writes two words.
    unsafe { syscall(call::PRLIMIT, [0, STACK, 0, limits.as_mut_ptr() as usize]) };
    let [soft, hard] = limits;
    let raised = [enlarged(soft).min(MOST_MAIN_BYTES).min(hard), hard];
    // SAFETY: prlimit reads two words.
    let is_raised = is_wanted
        && raised[0] > soft
        && unsafe { syscall(call::PRLIMIT, [0, STACK, raised.as_ptr() as usize, 0]) } == 0;
    if is_raised { raised[0] } else { soft.min(MOST_MAIN_BYTES) }
}
