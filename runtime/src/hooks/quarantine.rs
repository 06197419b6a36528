//! Keeps a thread from being given memory that an unordered thread has freed.
//!
//! Getting such memory orders the two threads, and would hide the races between them. The allocator is free
//! to choose another block, so we set that one aside and ask again, up to a limit for each thread.

use core::ffi::c_void;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use crate::detect::order;
use crate::state::thread::{self, Local};
use crate::{platform, schedule};

/// A thread sets aside this much in its life. A smaller block counts as `LEAST_BYTES`, to bound the retries.
const MOST_BYTES: usize = 8 << 20;
const LEAST_BYTES: usize = 2 << 10;

/// Relaxed: start-up writes it, before the session opens.
static IS_ON: AtomicBool = AtomicBool::new(false);

/// A program that replaces `malloc` may count its calls, and one under a limit may need the memory.
pub(super) fn start() {
    IS_ON.store(
        order::is_on() && platform::has_libcs_allocator() && platform::memory_limit() == usize::MAX,
        Relaxed,
    );
}

/// Whether to ask for other memory than this.
#[inline(always)]
pub(super) fn rejects(address: usize, size: usize) -> bool {
    let local = thread::local();
    let Some(state) = local.state.get().filter(|_| IS_ON.load(Relaxed)) else { return false };
    let spent = state.quarantined_bytes.get().saturating_add(size.max(LEAST_BYTES));
    let is_rejected = spent <= MOST_BYTES
        && !order::is_in_long_test(local)
        && !(schedule::controls(local) && schedule::reuses_memory())
        && order::has_unordered_history(local, address, size);
    if is_rejected {
        state.quarantined_bytes.set(spent);
    }
    is_rejected
}

/// # Safety
/// `call` returns null or a new block of `size` bytes from `malloc` or its kin.
#[inline(always)]
pub(super) unsafe fn allocate(size: usize, mut call: impl FnMut() -> *mut c_void) -> *mut c_void {
    loop {
        let block = call();
        let Some(state) =
            thread::local().state.get().filter(|_| !block.is_null() && rejects(block as usize, size))
        else {
            return block;
        };
        // SAFETY: the block is ours, and glibc's smallest one holds a pointer.
        unsafe { block.cast::<usize>().write(state.quarantine.replace(block as usize)) };
    }
}

/// Gives back what a thread that is ending has set aside.
pub(super) fn empty(local: &Local) {
    let mut block = local.state.get().map_or(0, |state| state.quarantine.take());
    while block != 0 {
        // SAFETY: `allocate` has linked the blocks by their first words.
        unsafe {
            let next = (block as *const usize).read();
            platform::__real_free(core::mem::replace(&mut block, next) as *mut c_void);
        }
    }
}
