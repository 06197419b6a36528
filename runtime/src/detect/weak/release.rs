//! A missing release.
//!
//! An access happens before another thread's only through a release that follows it in its own
//! thread. So while that thread has released nothing, whatever conflicts with the access races with
//! it. The other cannot come first either, since it has not been made yet when it hits.
//!
//! The window runs from the access to a write that does not release, where the thread stalls with
//! the watchpoint set. The memory cannot have changed hands meanwhile: freeing and unmapping both end
//! the window.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use super::window::{Window, close};
use crate::data::span::Span;
use crate::detect::sampler;
use crate::detect::watch::Watchpoint;
use crate::detect::witness::Hold;
use crate::platform;
use crate::state::access::{Access, Atomic, Pending};
use crate::state::excuse;
use crate::wire::{Kind, mode};

const LONGEST_HEAD_START_NS: u64 = 40_000_000;

/// 1 while a held thread is stepped towards its write. Relaxed: it only steers the schedule.
static APPROACHING: AtomicU32 = AtomicU32::new(0);

/// Stepping is slow. A thread that overtook the stepped one would turn the hand-over around.
#[inline(always)]
pub fn give_head_start() {
    if APPROACHING.load(Relaxed) != 0 {
        platform::wait_on(&APPROACHING, 1, LONGEST_HEAD_START_NS);
        end_head_start();
    }
}

pub(super) fn end_head_start() {
    if APPROACHING.swap(0, Relaxed) != 0 {
        platform::wake(&APPROACHING);
    }
}

/// Opens a window at `access`, for a witness run or, with no `hold`, for sampling.
pub fn follow_to_release(access: &Access, hold: Option<Hold>) {
    if access.local.window.get().is_none()
        && !access.is(Kind::ASSERT | Kind::FREE)
        && !excuse::covers(&access.span)
        && let Some(window) = Window::claim(access, hold, mode::MISSING_RELEASE)
        && window.open(access.local)
    {
        window.announce(access);
        APPROACHING.fetch_or(hold.is_some().into(), Relaxed);
    }
}

pub fn perform(
    access: &Access,
    window: &Window,
    site: u32,
    forecast: Atomic,
    pending: &mut dyn Pending,
) -> Atomic {
    let via = window.hold.get().map_or(0, |hold| hold.target.via);
    let awaited = forecast.writes() && !forecast.order.releases() && (via == 0 || via == site);
    let Some(mut watchpoint) = awaited.then(|| Watchpoint::claim(access.session)).flatten() else {
        let done = pending.perform();
        if done.writes() && done.order.releases() {
            close(access.local);
        }
        return done;
    };
    watchpoint.race().partner.size = 0;
    let span = window.span.get();
    // Before the write, so that a partner which answers it at once is not missed.
    let armed = watchpoint.arm(access.local, Span { kind: span.kind | Kind::REORDERED, ..span }, true);
    let (done, start, hold) = (pending.perform(), platform::now(), window.hold.get());
    if done.writes() {
        end_head_start();
        let end = start + sampler::stall_length(access);
        armed.wait(true, || hold.map_or(end, |hold| hold.deadline(start)));
    }
    let (mut watchpoint, hit) = armed.disarm();
    let partner = &watchpoint.race().partner;
    let raced = hit && partner.size != 0;
    if raced {
        window.with_race(|race| race.partner = *partner);
        window.blame(access, forecast);
        window.publish(access.session);
        hold.inspect(|hold| hold.met(partner.site));
    }
    // Without a named write, a later one may be the one that hands the data over.
    if raced || hold.is_none() || (done.writes() && (via != 0 || hold.is_some_and(|hold| !hold.can_go_on())))
    {
        close(access.local);
    }
    done
}
