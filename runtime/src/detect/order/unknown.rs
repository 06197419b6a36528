//! When a thread is in code that has no hooks.
//!
//! It is told when a thread goes in. That it is out shows at its next hook, unless that is a callback's.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::mode;
use crate::platform;
use crate::state::thread::Local;
use crate::state::track::WORLD;

/// The address by which calls of the kernel order each other. No variable has it.
const KERNEL: usize = 16;
/// A depth that no balanced calls bring back to 0.
pub const FOR_LIFE: u32 = 1 << 30;

/// Relaxed: a stale `false` opens one more relay, or gives up proofs that were sound.
static HAS_LASTING_RELAY: AtomicBool = AtomicBool::new(false);

/// Something that we will never see the end of may pass any release on to any acquire.
pub fn open_relay() {
    if !HAS_LASTING_RELAY.load(Relaxed) {
        WORLD.lanes.open_relay();
        HAS_LASTING_RELAY.store(true, Relaxed);
    }
}

pub fn has_lasting_relay() -> bool {
    HAS_LASTING_RELAY.load(Relaxed)
}

/// Until the thread's next hook. This needs no lock and no turn in the runtime.
#[inline]
pub fn enter_unknown(local: &Local) {
    if mode::is_on() {
        match local.track.get() {
            Some(track) => WORLD.lanes.enter(track.lane.get()),
            None => WORLD.lanes.publish(),
        }
        local.pay_attention();
    }
}

#[inline(always)]
fn is_exempt(local: &Local) -> bool {
    local.context().in_allocator != 0 || local.context().in_housekeeping != 0
}

/// Until the call with this stack pointer and return address has returned.
#[inline]
pub fn call_unknown(local: &Local, stack: usize, return_address: usize) {
    if is_exempt(local) {
        return;
    }
    let outing = &local.outing;
    outing.has_happened.set(true);
    if local.in_interrupt() {
        // The handler is unknown code as a whole.
    } else if !local.is_on_stack(stack) {
        // A coroutine's stack may be freed, or taken up by another thread, with the call on it.
        outing.depth.set(FOR_LIFE);
    } else if outing.call.get().0 <= stack || !is_in_call(local) {
        outing.call.set((stack, return_address));
    }
    enter_unknown(local);
}

/// Until `end_stay`.
pub fn begin_stay(local: &Local) {
    local.outing.depth.set(local.outing.depth.get().saturating_add(1));
    enter_unknown(local);
}

pub fn end_stay(local: &Local) {
    local.outing.depth.set(local.outing.depth.get().saturating_sub(1));
    enter_unknown(local);
}

#[inline(always)]
fn is_in_call(local: &Local) -> bool {
    let ((stack, return_address), here) = (local.outing.call.get(), platform::stack_pointer());
    // SAFETY: both are on the thread's own stack, in its live part.
    stack != 0
        && (!local.is_on_stack(here)
            || (here < stack && unsafe { platform::is_call_active(stack, return_address, here) }))
}

/// Inside the runtime, before a system call that touches none of the program's atomics.
pub fn call_kernel(local: &Local) {
    match local.track.get() {
        _ if !mode::is_on() || is_exempt(local) => {}
        Some(track) => {
            // SAFETY: our own, inside the runtime.
            unsafe { track.timeline() }.release(&WORLD, KERNEL);
            local.change_context(|context| context.owes_kernel = true);
        }
        None => WORLD.lanes.publish(),
    }
}

/// First of all in the runtime: brings the thread's clock up to what it may have learned unseen.
#[inline(always)]
pub fn settle(local: &Local) {
    let Some(track) = local.track.get() else { return };
    if local.context().owes_kernel || WORLD.lanes.is_inside(track.lane.get()) {
        settle_slowly(local);
    }
}

#[inline(never)]
fn settle_slowly(local: &Local) {
    let Some(track) = local.track.get() else { return };
    // SAFETY: our own, inside the runtime.
    let timeline = unsafe { track.timeline() };
    if local.context().owes_kernel {
        local.change_context(|context| context.owes_kernel = false);
        timeline.acquire(&WORLD, KERNEL);
    }
    timeline.settle(&WORLD, || {
        let stays = local.outing.depth.get() != 0 || local.in_interrupt() || is_in_call(local);
        if !stays {
            local.outing.call.set((0, 0));
        }
        stays
    });
}
