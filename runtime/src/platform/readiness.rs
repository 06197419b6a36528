//! Asks the kernel whether a call would block, without blocking.

use super::error;
use super::processor::{call, syscall};

const GET_FLAGS: usize = 3;
const SET_FLAGS: usize = 4;
const NO_BLOCKING: usize = 0o4000;
const NO_TIME: [u64; 2] = [0; 2];

/// One of the program's descriptors.
#[derive(Clone, Copy)]
pub struct Descriptor(pub i32);

impl Descriptor {
    /// A descriptor that is closed or broken is ready, since a call on it fails at once.
    pub fn is_ready(self, is_for_writing: bool) -> bool {
        let mut entry = [self.0, if is_for_writing { 4 } else { 1 }];
        // SAFETY: a `pollfd` is a descriptor, the wanted events and room for those that came.
        self.0 < 0 || unsafe { poll_now(entry.as_mut_ptr() as usize, 1) } != 0
    }

    fn flags(self) -> Option<usize> {
        // SAFETY: it touches no memory.
        usize::try_from(unsafe { syscall(call::FCNTL, [self.0 as usize, GET_FLAGS]) }).ok()
    }

    pub fn blocks(self) -> bool {
        self.flags().is_some_and(|flags| flags & NO_BLOCKING == 0)
    }

    pub fn without_blocking<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: it touches no memory.
        let set = |flags: usize| unsafe { syscall(call::FCNTL, [self.0 as usize, SET_FLAGS, flags]) };
        let flags = self.flags();
        flags.map(|flags| set(flags | NO_BLOCKING));
        let result = work();
        flags.map(set);
        result
    }

    /// A socket's time limit for a blocking call, in nanoseconds.
    pub fn timeout(self, is_for_writing: bool) -> Option<u64> {
        const SOCKET_LEVEL: usize = 1;
        let (mut time, mut size, option) = ([0u64; 2], 16u32, if is_for_writing { 21 } else { 20 });
        let arguments =
            [self.0 as usize, SOCKET_LEVEL, option, time.as_mut_ptr() as usize, &raw mut size as usize];
        // SAFETY: it writes one `timeval` at most, and its size.
        unsafe { syscall(call::GETSOCKOPT, arguments) };
        Some(time[0].saturating_mul(1_000_000_000).saturating_add(time[1] * 1000)).filter(|&limit| limit != 0)
    }

    /// It takes the lock if it can.
    pub fn would_block_on_lock(self, operation: usize) -> bool {
        // SAFETY: it touches no memory.
        unsafe { syscall(call::FLOCK, [self.0 as usize, operation | 4]) == -error::TRY_AGAIN as isize }
    }
}

/// # Safety
/// So many `pollfd`s at `entries` can be written.
pub unsafe fn poll_now(entries: usize, count: usize) -> isize {
    let mut time = NO_TIME;
    // SAFETY: by the contract.
    unsafe { syscall(call::PPOLL, [entries, count, time.as_mut_ptr() as usize]) }
}

/// It leaves the sets as they are.
///
/// # Safety
/// Each set is null, or has a bit for each of `count` descriptors.
pub unsafe fn would_select(count: u32, sets: [usize; 3]) -> bool {
    const MOST: usize = 1024;
    let (mut copies, mut time, count) = ([[0u8; MOST / 8]; 3], NO_TIME, (count as usize).min(MOST));
    for (copy, set) in copies.iter_mut().zip(sets).filter(|&(_, set)| set != 0) {
        // SAFETY: by the contract.
        unsafe { copy.as_mut_ptr().copy_from(set as *const u8, count.div_ceil(8)) };
    }
    let [reading, writing, failing] = copies.each_mut().map(|copy| copy.as_mut_ptr() as usize);
    // SAFETY: it writes only our copies.
    unsafe { syscall(call::PSELECT6, [count, reading, writing, failing, time.as_mut_ptr() as usize]) != 0 }
}

/// What `waitid` returns, and the child that it names. The child stays to be waited for.
fn peek_at_children([kind, number]: [usize; 2], options: usize) -> (isize, u32) {
    const NO_HANG_EXITED_AND_NO_WAIT: usize = 1 | 4 | 1 << 24;
    let mut info = [0u32; 32];
    // SAFETY: it writes one `siginfo_t`, whose fifth word is the child.
    let result = unsafe {
        syscall(
            call::WAITID,
            [kind, number, info.as_mut_ptr() as usize, options | NO_HANG_EXITED_AND_NO_WAIT],
        )
    };
    (result, info[4])
}

pub fn has_children() -> bool {
    peek_at_children([0, 0], 0).0 == 0
}

/// Whether a wait for these children would return at once.
pub fn has_child_changed(which: [usize; 2], options: usize) -> bool {
    peek_at_children(which, options) != (0, 0)
}
