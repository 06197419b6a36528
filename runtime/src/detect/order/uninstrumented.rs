//! When a thread is in code that has no hooks.
//!
//! It is told when a thread goes in. That it is out shows at its next hook, unless that is a callback's.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::mode;
use crate::platform;
use crate::state::thread::Local;
use crate::state::thread_state::CLOCKS;

/// The address by which calls of the kernel order each other. No variable has it.
const KERNEL: usize = 16;
/// A depth that no balanced calls bring back to 0.
pub const FOR_LIFE: u32 = 1 << 30;

/// Relaxed: a stale `false` opens one more relay, or gives up proofs that were sound.
static HAS_LASTING_UNSEEN_SYNC: AtomicBool = AtomicBool::new(false);

/// Something that we will never see the end of may pass any release on to any acquire.
pub fn begin_unseen_sync() {
    if !HAS_LASTING_UNSEEN_SYNC.load(Relaxed) {
        CLOCKS.slots.begin_unseen_sync();
        HAS_LASTING_UNSEEN_SYNC.store(true, Relaxed);
    }
}

pub fn has_lasting_unseen_sync() -> bool {
    HAS_LASTING_UNSEEN_SYNC.load(Relaxed)
}

/// Until the thread's next hook. This needs no lock and no turn in the runtime.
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

#[inline(always)]
fn is_exempt(local: &Local) -> bool {
    local.context().in_allocator != 0 || local.context().in_housekeeping != 0
}

/// Until the call with this stack pointer and return address has returned.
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
        uninstrumented.depth.set(FOR_LIFE);
    } else if uninstrumented.call.get().0 <= stack || !is_in_call(local) {
        uninstrumented.call.set((stack, return_address));
    }
    enter_uninstrumented(local);
}

/// Until `end_uninstrumented`.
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

/// Inside the runtime, before a system call that touches none of the program's atomics.
pub fn call_kernel(local: &Local) {
    match local.state.get() {
        _ if !mode::is_on() || is_exempt(local) => {}
        Some(state) => {
            // SAFETY: our own, inside the runtime.
            unsafe { state.clocks() }.release(&CLOCKS, KERNEL);
            local.change_context(|context| context.owes_kernel = true);
        }
        None => CLOCKS.slots.publish(),
    }
}

/// First of all in the runtime: brings the thread's clock up to what it may have learned unseen.
#[inline(always)]
pub fn settle(local: &Local) {
    let Some(state) = local.state.get() else { return };
    if local.context().owes_kernel || CLOCKS.slots.is_inside(state.slot.get()) {
        settle_slowly(local);
    }
}

#[inline(never)]
fn settle_slowly(local: &Local) {
    let Some(state) = local.state.get() else { return };
    // SAFETY: our own, inside the runtime.
    let clocks = unsafe { state.clocks() };
    if local.context().owes_kernel {
        local.change_context(|context| context.owes_kernel = false);
        clocks.acquire(&CLOCKS, KERNEL);
    }
    clocks.settle(&CLOCKS, || {
        let stays = local.uninstrumented.depth.get() != 0 || local.in_interrupt() || is_in_call(local);
        if !stays {
            local.uninstrumented.call.set((0, 0));
        }
        stays
    });
}
