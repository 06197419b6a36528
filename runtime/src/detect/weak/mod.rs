//! Races that only a weak memory model allows: the two accesses never overlap in time.
//!
//! Both rules rest on a *window*, a stretch of one thread in which it provably did not release
//! ([`release`]) or did not acquire ([`acquire`]). Hooks alone cannot prove that, since libc, the
//! prebuilt std, inline assembly and `fetch_max` synchronise without any. So the thread is
//! single-stepped through the window:
//!
//! - An atomic operation or fence that has a hook ends the window here, if its ordering does.
//! - A system call ends it, and signals wait until it is over.
//! - Every other instruction is recorded, and goes with the race to the harness. That drops the race
//!   unless it can account for each of them.

mod acquire;
mod release;
mod window;

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

pub use acquire::offer;
pub use release::{follow_to_release, give_head_start};
pub use window::{
    Window, abandon, after_fork, close, give_up_stepping, is_any_held, is_step_handler, pause_stepping,
    resume_stepping,
};

use crate::detect::scout::Visit;
use crate::state::access::{Access, Atomic, Pending};
use crate::state::thread::Local;
use crate::wire::{Kind, Order, Target, mode};

/// The program has asked for `membarrier`, by which another thread makes a compiler fence a real one.
/// Relaxed: it registers for that before it relies on it.
static ASYMMETRIC_FENCES: AtomicBool = AtomicBool::new(false);

pub fn note_membarrier() {
    ASYMMETRIC_FENCES.store(true, Relaxed);
}

pub fn compiler_fences_count() -> bool {
    ASYMMETRIC_FENCES.load(Relaxed)
}

/// Whether a window for `target` could start from this access.
pub fn can_pursue(access: &Access, target: &Target, atomic: Option<Atomic>) -> bool {
    // An assertion is about time, and an atomic region promises that its accesses need no order.
    if access.is(Kind::ASSERT) || (access.is(Kind::MARKED) && atomic.is_none()) {
        return false;
    }
    if target.mode == mode::MISSING_ACQUIRE {
        return true;
    }
    // A write after a release fence is meant as the release itself, as in `fence(Release)` and then
    // a relaxed decrement. C11 does not quite say so, but every processor does.
    !access.is(Kind::FREE)
        && atomic.is_none_or(|atomic| !atomic.order.releases() && !access.local.fenced.get())
}

/// Tells the thread's open window of an access.
#[inline(never)]
pub fn observe(access: &Access) {
    if let Some(window) = access.local.window.get() {
        window.announce(access);
        if window.mode() == mode::MISSING_ACQUIRE {
            acquire::check(access, window);
        }
    }
}

/// Performs an atomic operation, as the open windows need it.
#[inline(always)]
pub fn perform(access: &Access, visit: Option<Visit>, forecast: Atomic, pending: &mut dyn Pending) -> Atomic {
    if access.local.window.get().is_none() && !acquire::is_under_way() {
        return pending.perform();
    }
    let site = visit.map_or(0, |visit| visit.key);
    match access.local.window.get() {
        Some(window) if window.mode() == mode::MISSING_RELEASE => {
            release::perform(access, window, site, forecast, pending)
        }
        _ => acquire::perform(access, site, forecast, pending),
    }
}

pub fn fence(local: &Local, order: Order) {
    let ends = |window: &Window| {
        if window.mode() == mode::MISSING_RELEASE { order.releases() } else { order.acquires() }
    };
    if local.window.get().is_some_and(ends) {
        close(local);
    }
}

/// Whether the thread has a window that a call to the allocator leaves open.
///
/// Freeing may release the block to another thread, and allocating
/// may acquire one. No program can count on either to order anything in the other direction.
#[inline(always)]
pub fn survives_allocator(local: &Local, frees: bool) -> bool {
    local.window.get().is_some_and(|window| (window.mode() == mode::MISSING_ACQUIRE) == frees)
}

/// Runs code that is known not to synchronise, without stepping through it.
#[inline(always)]
pub fn unstepped<R>(local: &Local, work: impl FnOnce() -> R) -> R {
    pause_stepping(local);
    let result = work();
    resume_stepping(local);
    result
}
