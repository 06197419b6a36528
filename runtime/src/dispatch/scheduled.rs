//! What an event does besides under the scheduler, inside the runtime.

use crate::detect::order;
use crate::detect::watch::stall;
use crate::schedule::{self, Outcome};
use crate::state::access::{Access, Atomic, Pending};
use crate::state::thread::Local;
use crate::wire::Kind;
use crate::wire::schedule::Stop;

/// First of all in the runtime: tells the scheduler what the thread has done unseen.
#[inline(never)]
pub fn settle(local: &Local) {
    if !schedule::controls(local) {
        if !local.has_left_scheduler.get() {
            schedule::stop(Stop::FOREIGN_THREAD);
        }
    } else if order::is_in_uninstrumented(local) {
        schedule::note_uninstrumented();
    } else if local.context().must_acquire_kernel {
        schedule::note_system_call();
    }
}

/// Before the detectors see a plain access. Other threads may run meanwhile.
#[inline(never)]
pub fn before_access(access: &Access, is_checked: bool) {
    schedule::before_access(access);
    if is_checked && !access.is(Kind::MARKED) && !access.is_ignored() && schedule::is_watched(access) {
        stall::watch_in_virtual_time(access);
    }
}

/// Before the detectors see an atomic operation. Other threads may run meanwhile.
pub fn before_atomic(access: &Access, pending: &dyn Pending) {
    let mut step = *access;
    step.span.kind = pending.intent().0.operation.kind();
    schedule::step(&step);
}

/// Performs the operation, with the outcome that the schedule chooses.
#[inline(never)]
pub fn atomic(access: &Access, is_checked: bool, pending: &mut dyn Pending) {
    let (before, forecast) = (pending.peek(), order::as_weakened(access, pending.forecast()));
    let outcome = schedule::choose_outcome(access, forecast, before);
    let replaced = if forecast.writes() { order::clock_of_variable(access) } else { None };
    let done: Atomic = match &outcome {
        Outcome::Stale { value, released, .. } => {
            pending.load_instead(*value);
            order::stale_load(access, is_checked, pending, released)
        }
        Outcome::SpuriousFailure => {
            pending.fail_spuriously();
            order::atomic(access, is_checked, pending)
        }
        Outcome::Newest => order::atomic(access, is_checked, pending),
    };
    let after = if done.writes() { pending.peek() } else { before };
    schedule::after_atomic(access, order::as_weakened(access, done), [before, after], &outcome, replaced);
}
