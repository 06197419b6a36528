//! Enters and leaves the runtime.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use super::{lifecycle, scheduled};
use crate::data::shadow_value::ShadowValue;
use crate::detect::{order, sampler};
use crate::schedule;
use crate::state::session::Session;
use crate::state::thread::{self, Local};

/// Runs `work` as the runtime, unless it has not started or this thread is inside it already.
#[inline(always)]
pub fn enter<R>(work: impl FnOnce(Session, &'static Local) -> R) -> Option<R> {
    let local = thread::local();
    let Some(session) = Session::get().filter(|_| !local.context().busy) else {
        local.countdown.set(0);
        return None;
    };
    local.change_context(|context| context.busy = true);
    // A signal handler must see the flag set for as long as the work is under way.
    compiler_fence(SeqCst);
    if schedule::is_on() {
        scheduled::settle(local);
    }
    if local.id.get() == 0 {
        lifecycle::adopt_foreign_thread(session, local);
    }
    order::settle(local);
    let result = work(session, local);
    choose_path(session, local);
    compiler_fence(SeqCst);
    local.change_context(|context| context.busy = false);
    Some(result)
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
    } else if order::wants_every_access(local) && session.is_enabled() {
        local.leave_fast_path();
        local.stamp.set(order::quick_stamp(local));
    } else {
        local.has_fast_atomics.set(!order::is_on());
        local.stamp.set(ShadowValue::NONE);
        sampler::grant(local);
    }
}
