//! Follows whether a thread is in uninstrumented code.
//!
//! A hook announces each entry. The return has no hook, so it is noticed at the thread's next hook, unless
//! that one is in a callback.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::mode;
use crate::platform;
use crate::state::clocks::keys;
use crate::state::thread::Local;
use crate::state::thread_state::{CLOCKS, ThreadState};

/// A depth that no balanced calls bring back to 0.
pub const PERMANENT: u32 = 1 << 30;

/// Relaxed: a stale `false` counts one more source of unseen synchronisation, or gives up proofs that were
/// sound.
static HAS_LASTING_UNSEEN_SYNC: AtomicBool = AtomicBool::new(false);

/// Notes that from now on, for the life of the process, something unseen may pass any release on to any
/// acquire.
pub fn begin_unseen_sync() {
    if !HAS_LASTING_UNSEEN_SYNC.load(Relaxed) {
        CLOCKS.slots.begin_unseen_sync();
        HAS_LASTING_UNSEEN_SYNC.store(true, Relaxed);
    }
}

pub fn has_lasting_unseen_sync() -> bool {
    HAS_LASTING_UNSEEN_SYNC.load(Relaxed)
}

/// Counts the thread as being in uninstrumented code until its next hook. This takes no lock, and may be
/// called outside the runtime.
#[inline]
pub fn enter_uninstrumented(local: &Local) {
    if mode::is_on() {
        match local.state.get() {
            Some(state) => CLOCKS.slots.enter(state.slot.get()),
            None => CLOCKS.slots.publish(),
        }
        local.leave_fast_path();
    }
}

/// Whether the thread has been in uninstrumented code since it last settled.
pub fn is_in_uninstrumented(local: &Local) -> bool {
    local.state.get().is_none_or(|state| CLOCKS.slots.is_inside(state.slot.get()))
}

#[inline(always)]
pub fn is_exempt(local: &Local) -> bool {
    local.context().in_allocator != 0 || local.context().in_housekeeping != 0
}

/// Counts the thread as being in uninstrumented code until the call with this stack pointer and return
/// address has returned.
#[inline]
pub fn call_uninstrumented(local: &Local, stack: usize, return_address: usize) {
    if is_exempt(local) {
        return;
    }
    let uninstrumented = &local.uninstrumented;
    uninstrumented.has_happened.set(true);
    if local.in_interrupt() {
        // The handler is uninstrumented code as a whole.
    } else if !local.is_on_stack(stack) {
        // A coroutine's stack may be freed, or taken up by another thread, with the call on it.
        uninstrumented.depth.set(PERMANENT);
    } else if uninstrumented.call.get().0 <= stack || !is_in_call(local) {
        uninstrumented.call.set((stack, return_address));
    }
    enter_uninstrumented(local);
}

/// Counts the thread as being in uninstrumented code until `end_uninstrumented`.
pub fn begin_uninstrumented(local: &Local) {
    local.uninstrumented.depth.set(local.uninstrumented.depth.get().saturating_add(1));
    enter_uninstrumented(local);
}

pub fn end_uninstrumented(local: &Local) {
    local.uninstrumented.depth.set(local.uninstrumented.depth.get().saturating_sub(1));
    enter_uninstrumented(local);
}

#[inline(always)]
fn is_in_call(local: &Local) -> bool {
    let ((stack, return_address), here) = (local.uninstrumented.call.get(), platform::stack_pointer());
    // SAFETY: both are on the thread's own stack, in its live part.
    stack != 0
        && (!local.is_on_stack(here)
            || (here < stack && unsafe { platform::is_call_active(stack, return_address, here) }))
}

/// Brings the thread's clock up to date with what it may have acquired unseen. Every entry to the runtime
/// starts with this.
#[inline(always)]
pub fn settle(local: &Local) {
    if local.state.get().is_some_and(|state| !is_settled(local, state)) {
        settle_slowly(local);
    }
}

#[inline(always)]
pub fn is_settled(local: &Local, state: &ThreadState) -> bool {
    !local.context().must_acquire_kernel && !CLOCKS.slots.is_inside(state.slot.get())
}

#[inline(never)]
fn settle_slowly(local: &Local) {
    let Some(state) = local.state.get() else { return };
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    let clocks = unsafe { state.clocks() };
    if local.context().must_acquire_kernel {
        local.change_context(|context| context.must_acquire_kernel = false);
        clocks.acquire(&CLOCKS, keys::ALL_CALLS);
    }
    clocks.settle(&CLOCKS, || {
        let is_still_inside =
            local.uninstrumented.depth.get() != 0 || local.in_interrupt() || is_in_call(local);
        if !is_still_inside {
            local.uninstrumented.call.set((0, 0));
        }
        is_still_inside
    });
}
