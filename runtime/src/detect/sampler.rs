//! The kernel's sampling: every so many plain accesses, one sets a watchpoint and stalls.
//!
//! Unless the budget is off, stalls together take no more than a set share of the elapsed time. The
//! statics only steer that, so all accesses are `Relaxed`.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::watch::stall::{self, Stall};
use super::{order, patch};
use crate::platform;
use crate::state::access::Access;
use crate::state::session::Session;
use crate::state::thread::Local;
use crate::wire::{Kind, flag};

/// The stall time that can be saved up while nothing stalls, and that a process starts with.
const MOST_SAVED_NS: u64 = 5_000_000;
/// While calls are being patched out, hot ones are found by looking this often.
const PATCHING_GRANT: u32 = 61;
/// A thread notices a change made through `ctl` after at most this many accesses.
const LONGEST_GRANT: u32 = 1 << 16;
const IN_TEST_SKIP: u32 = 100;

/// The moment from which the budget allows the next stall.
static AFFORDABLE_FROM: AtomicU64 = AtomicU64::new(0);

pub fn next_skip(session: Session, local: &Local) -> u32 {
    let longest = if local.capture.get() == 0 { u32::MAX } else { IN_TEST_SKIP };
    let skip = session.control.skip_watch.load(Relaxed).min(longest);
    if session.has(flag::SKIP_RANDOMIZE) { skip - local.random_below(skip) } else { skip }
}

/// Counts the accesses since the last grant, this one included.
#[inline(always)]
pub fn is_due(local: &Local) -> bool {
    let left = local.countdown.get();
    let passed = local.granted.get().saturating_add_signed(-left).max(1);
    let (skip, due) = local.skip.get().overflowing_sub(passed);
    local.skip.set(if due { 0 } else { skip });
    local.granted.set(0);
    local.countdown.set(0);
    due
}

/// Lets accesses take the fast path until the next sample is due.
#[inline]
pub fn grant(local: &Local) {
    if local.granted.get() == 0 {
        let grant = local.skip.get().min(if patch::is_idle() { PATCHING_GRANT } else { LONGEST_GRANT });
        local.granted.set(grant);
        local.countdown.set(grant as i32);
    }
}

/// Handles the access at which the skip count ran out. If it cannot be watched, the next one is.
#[inline(never)]
pub fn sample(access: &Access, watchable: bool) {
    let Access { session, local, .. } = *access;
    if patch::is_idle() {
        patch::retire(access);
        return local.skip.set(local.random_below(2 * PATCHING_GRANT));
    }
    if !watchable && session.is_enabled() {
        return;
    }
    local.skip.set(next_skip(session, local));
    // std makes hundreds of accesses to start one thread, so they set no watchpoints. They still hit those of
    // the user's code.
    if access.is(Kind::IN_STD) {
        return;
    }
    let percent = u64::from(session.settings.stall_budget_percent);
    let start = platform::now();
    // An in-test race exists only to be watched.
    let budgeted = percent != 0 && local.capture.get() == 0;
    if !watchable || (budgeted && start < AFFORDABLE_FROM.load(Relaxed)) {
        // The clocks need every hook.
        if !order::is_on() {
            patch::note_surplus(session, start);
        }
        return;
    }
    let Some(_live) = patch::Live::if_not_idle() else { return };
    let stall = Stall { nanoseconds: stall_length(access), sleeps: percent != 0 };
    stall::watch(access, stall);
    charge(session, start);
}

/// Takes the time since `start` out of the budget.
fn charge(session: Session, start: u64) {
    let end = platform::now();
    session.count_delay(end - start);
    let earning_time = |stall: u64| (stall * 100).checked_div(session.settings.stall_budget_percent.into());
    if let (Some(cost), Some(saved)) = (earning_time(end - start), earning_time(MOST_SAVED_NS)) {
        // A thread that lost the processor while it stalled should not pay for all that time.
        let pay = |from: u64| Some(from.max(end.saturating_sub(saved)) + cost.min(saved / 4));
        _ = AFFORDABLE_FROM.fetch_update(Relaxed, Relaxed, pay);
    }
}

/// As in the kernel, randomness takes less off the stalls of read-writes and assertions.
fn stall_length(access: &Access) -> u64 {
    let Access { session, local, span, .. } = *access;
    let control = &session.control;
    let longest =
        if local.in_interrupt() { &control.udelay_interrupt } else { &control.udelay_task }.load(Relaxed);
    let favoured = span.kind.is_compound() || span.kind.has(Kind::ASSERT);
    let spread = if session.has(flag::DELAY_RANDOMIZE) { longest >> u32::from(favoured) } else { 0 };
    u64::from(longest - local.random_below(spread)) * 1000
}
