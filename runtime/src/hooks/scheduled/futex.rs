//! The `futex` system call, on which Rust's locks, channels and parking are built.

use super::{as_step, time};
use crate::platform::{self, error};
use crate::schedule::{self, Wait, Waking};
use crate::state::access::Access;
use crate::wire::schedule::{Stop, WaitKind};

pub const WAIT: usize = 0;
pub const WAKE: usize = 1;
pub const REQUEUE: usize = 3;
pub const COMPARE_AND_REQUEUE: usize = 4;
pub const WAIT_BITSET: usize = 9;
pub const WAKE_BITSET: usize = 10;
const PRIVATE: usize = 128;

/// Returns what libc's `syscall` would.
///
/// # Safety
/// The arguments are those of the program's own call.
#[inline(always)]
pub unsafe fn futex([word, operation, value, time, other, last]: [usize; 6]) -> Option<isize> {
    let (value, last, is_private) = (value as u32, last as u32, operation & PRIVATE != 0);
    // SAFETY: by the contract. Volatile, since other processes may write it.
    let read = move || unsafe { (word as *const u32).read_volatile() };
    as_step(word, |access| {
        schedule::step(access);
        schedule::note_found(access, 0, true);
        // Another process may be waiting too.
        let wake_others = || if is_private { 0 } else { platform::wake_shared_at(word, value) };
        // SAFETY: by the contract.
        let result = unsafe {
            match operation & 0x7f {
                WAIT => wait(access, &read, value, u32::MAX, time::deadline_in(time), is_private),
                WAIT_BITSET => wait(access, &read, value, last, time::deadline_at(time), is_private),
                WAKE => Ok(schedule::wake(WaitKind::FUTEX, word, u32::MAX, value.max(1)) + wake_others()),
                WAKE_BITSET => Ok(schedule::wake(WaitKind::FUTEX, word, last, value.max(1)) + wake_others()),
                COMPARE_AND_REQUEUE if read() != last => Err(error::TRY_AGAIN),
                REQUEUE | COMPARE_AND_REQUEUE => Ok(schedule::wake(WaitKind::FUTEX, word, u32::MAX, value)
                    + schedule::requeue(word, other, time as u32)),
                _ => schedule::stop(Stop::UNSUPPORTED_CALL),
            }
        };
        result.map_or_else(|error| platform::fail_with(error) as isize, |count| count as isize)
    })
}

fn wait(
    access: &Access,
    read: &dyn Fn() -> u32,
    expected: u32,
    bits: u32,
    deadline: u64,
    is_private: bool,
) -> Result<u32, i32> {
    if read() != expected {
        // The thread's next load must not find an older value than the kernel has.
        schedule::flush_stores();
        return Err(error::TRY_AGAIN);
    }
    let mut wait = Wait { bits, expected, ..Wait::new(WaitKind::FUTEX, access.span.address, deadline) };
    // We cannot see another process's wake, so we look for its write.
    let has_changed = || read() != expected;
    if !is_private && platform::has_children() {
        wait.probe = Some(&has_changed);
    }
    match schedule::block(access, wait) {
        Waking::TimedOut => Err(error::TIMED_OUT),
        Waking::Woken => Ok(0),
    }
}
