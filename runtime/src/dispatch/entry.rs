//! Enters and leaves the runtime.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use super::{lifecycle, scheduled};
use crate::data::shadow_value::ShadowValue;
use crate::detect::{order, sampler};
use crate::schedule;
use crate::state::session::Session;
use crate::state::thread::{self, Local};
use crate::state::thread_state::ThreadState;

/// Runs `work` as the runtime, unless it has not started or this thread is inside it already.
#[inline(always)]
pub fn enter<R>(work: impl FnOnce(Session, &'static Local) -> R) -> Option<R> {
    let local = thread::local();
    let Some(session) = Session::get().filter(|_| !local.context().busy) else {
        local.countdown.set(0);
        return None;
    };
    begin(local);
    if schedule::is_on() {
        scheduled::settle(local);
    }
    if local.id.get() == 0 {
        lifecycle::adopt_foreign_thread(session, local);
    }
    order::settle(local);
    let result = work(session, local);
    choose_path(session, local);
    leave(local);
    Some(result)
}

/// A cheaper way in, for a thread that has nothing to settle and whose path need not be chosen anew. The
/// caller must `leave`.
#[inline(always)]
pub fn enter_leanly(local: &Local) -> Option<(Session, &'static ThreadState)> {
    let (session, state) = Session::get().filter(|session| session.is_enabled()).zip(local.state.get())?;
    if local.context().busy || order::is_exempt(local) {
        return None;
    }
    begin(local);
    if !order::is_settled(local, state) {
        leave(local);
        return None;
    }
    Some((session, state))
}

/// Marks the thread as being inside the runtime, until `leave`.
#[inline(always)]
pub fn begin(local: &Local) {
    local.change_context(|context| context.busy = true);
    // A signal handler must see the flag set for as long as the work is under way.
    compiler_fence(SeqCst);
}

#[inline(always)]
pub fn leave(local: &Local) {
    // As in `begin`.
    compiler_fence(SeqCst);
    local.change_context(|context| context.busy = false);
}

/// Decides whether the thread's next accesses may take the fast path.
#[inline(always)]
fn choose_path(session: Session, local: &Local) {
    let context = local.context();
    if schedule::is_on() && order::runs_tests(local) {
        // libtest's own accesses have been checked in the first run. The scheduler still needs its atomics.
        local.leave_fast_path();
        local.countdown.set(i32::MAX);
    } else if schedule::is_on()
        || context.disable_depth > 0
        || context.atomic_next > 0
        || context.marked_address != 0
        || context.must_acquire_kernel
    {
        local.leave_fast_path();
    } else {
        if order::wants_every_access(local) && session.is_enabled() {
            local.leave_fast_path();
            local.stamp.set(order::quick_stamp(local));
        } else {
            local.has_fast_atomics.set(!order::is_on());
            local.stamp.set(ShadowValue::NONE);
            sampler::grant(local);
        }
        local.has_lean_atomics.set(order::wants_lean_atomics(session, local));
    }
}
