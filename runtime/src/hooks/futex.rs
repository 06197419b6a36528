//! The futex system call, which programs make through `syscall`.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use super::scheduled::futex::{COMPARE_AND_REQUEUE, REQUEUE, WAIT, WAIT_BITSET, WAKE, WAKE_BITSET};
use super::uninstrumented;
use crate::detect::order::{self, Futex};
use crate::dispatch;

const COMMAND: usize = 0x7f;

/// Calls `real` once. `expected` is the value that a wait compares the word with.
#[inline(always)]
pub(super) fn call(word: usize, operation: usize, expected: u32, real: impl FnOnce() -> isize) -> isize {
    let (futex, command) = (Futex(word), operation & COMMAND);
    let is_wait = matches!(command, WAIT | WAIT_BITSET);
    let is_followed =
        order::is_on() && (is_wait || matches!(command, WAKE | WAKE_BITSET | REQUEUE | COMPARE_AND_REQUEUE));
    if !is_followed {
        // The other commands write the word.
        uninstrumented::enter_uninstrumented();
        return real();
    }
    dispatch::enter(|session, local| match is_wait {
        true => {
            order::note_wait(session, local);
            futex.before_wait(local);
        }
        false => futex.before_wake(local, matches!(command, REQUEUE | COMPARE_AND_REQUEUE)),
    });
    let result = real();
    // SAFETY: the thread has just waited on the word. Relaxed: the value only chooses whether to acquire.
    if is_wait && result == 0 && unsafe { AtomicU32::from_ptr(word as *mut u32) }.load(Relaxed) == expected {
        dispatch::enter(|_, local| futex.after_wait_with_no_change(local));
    } else if !is_wait && result > 0 {
        dispatch::enter(|_, local| futex.after_wake(local));
    }
    result
}
