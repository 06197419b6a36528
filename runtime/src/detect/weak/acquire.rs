//! A missing acquire.
//!
//! If a thread has acquired nothing since some moment, nothing that another thread did after that
//! moment happens before its accesses. So the two threads are brought into this order:
//!
//! 1. The writer stops before its access and *offers* it.
//! 2. The reader comes to an atomic read that does not acquire, takes the offer, and opens a window.
//! 3. The writer makes its access and goes on to write the word that the reader waits at.
//! 4. The reader goes on. An access of its own that conflicts with the offered one is a race.
//!
//! The reader's access cannot come first instead: it has not been made when it is checked, and the
//! writer does not synchronise between its hook and its access. Memory that the writer has freed
//! reaches the reader only through an allocator or a system call, and those end the window.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use super::window::{CLAIMED, WINDOWS, Window, close};
use crate::detect::witness::Hold;
use crate::platform::{self, PAGE_BYTES};
use crate::report;
use crate::state::access::{Access, Atomic, Pending};
use crate::state::excuse;
use crate::wire::{Kind, Target, mode};

const OFFERED: u32 = 2;
const TAKEN: u32 = 3;
const PUBLISHED: u32 = 4;
/// How long the writer stands back for the reader to be stepped to its access.
const READER_TURN_NS: u64 = 30_000_000;

/// Relaxed: it only spares atomic operations a look at the windows.
static UNDER_WAY: AtomicU32 = AtomicU32::new(0);

/// What other threads read of a window in order to choose it. A stale value makes a poor choice and
/// no wrong report, so all accesses are `Relaxed`.
pub struct Offer {
    counted: AtomicBool,
    writer: AtomicU32,
    via: AtomicU32,
    /// The lowest page offset that the reader's word may have, and how many follow it.
    offsets: [AtomicUsize; 2],
    /// The word that the reader waits at.
    word: AtomicUsize,
}

impl Offer {
    pub(super) fn end(&self) {
        if self.counted.swap(false, Relaxed) {
            UNDER_WAY.fetch_sub(1, Relaxed);
        }
    }

    fn suits(&self, access: &Access, site: u32, forecast: Atomic) -> bool {
        let via = self.via.load(Relaxed);
        let [first, count] = [0, 1].map(|index| self.offsets[index].load(Relaxed));
        self.writer.load(Relaxed) != access.local.id.get()
            && if via == 0 { !forecast.order.acquires() } else { via == site }
            && access.span.address.wrapping_sub(first) % PAGE_BYTES < count
    }
}

#[inline(always)]
pub fn is_under_way() -> bool {
    UNDER_WAY.load(Relaxed) != 0
}

fn wait_while(window: &Window, state: u32, deadline: impl Fn() -> u64) {
    // Acquire: a writer that sees its offer taken makes its access after the window opened.
    while window.state.load(Acquire) == state
        && let Some(left @ 1..) = deadline().checked_sub(platform::now())
    {
        platform::wait_on(&window.state, state, left);
    }
}

pub fn offer(access: &Access, hold: Hold) {
    let Some(window) = Window::claim(access, Some(hold), mode::MISSING_ACQUIRE) else { return };
    window.with_race(|race| race.partner = race.watcher);
    let Target { via, via_distance, .. } = *hold.target;
    let offsets = match via_distance {
        Target::ANY_OFFSET => [0, PAGE_BYTES],
        distance => [access.span.address.wrapping_add(distance as usize), access.span.size],
    };
    let offer = &window.offer;
    offer.writer.store(access.local.id.get(), Relaxed);
    offer.via.store(via, Relaxed);
    offer.offsets.iter().zip(offsets).for_each(|(cell, value)| cell.store(value, Relaxed));
    offer.counted.store(true, Relaxed);
    UNDER_WAY.fetch_add(1, Relaxed);
    // Release: hands the window to the reader.
    window.state.store(OFFERED, Release);
    let start = platform::now();
    wait_while(window, OFFERED, || hold.deadline(start));
    // Acquire: as in `wait_while`. So the writer leaves only once its offer is taken or withdrawn.
    if window.state.compare_exchange(OFFERED, CLAIMED, Acquire, Acquire).is_ok() {
        window.free();
    }
}

fn take_offer(access: &Access, site: u32, forecast: Atomic) {
    let suits = |window: &&Window| {
        window.state.load(Relaxed) == OFFERED && window.offer.suits(access, site, forecast)
    };
    let Some(window) = WINDOWS.iter().find(suits) else { return };
    window.offer.word.store(access.span.address, Relaxed);
    // AcqRel: takes the window over, and tells the writer that it is open.
    if window.state.compare_exchange(OFFERED, TAKEN, AcqRel, Relaxed).is_err() {
        return;
    }
    platform::wake(&window.state);
    if window.open(access.local) {
        window.announce(access);
        window.blame(access, forecast);
        let start = platform::now();
        wait_while(window, TAKEN, || window.hold.get().map_or(0, |hold| hold.deadline(start)));
    }
}

pub fn perform(access: &Access, site: u32, forecast: Atomic, pending: &mut dyn Pending) -> Atomic {
    let local = access.local;
    if local.window.get().is_none() && forecast.reads() {
        take_offer(access, site, forecast);
    }
    let done = pending.perform();
    match local.window.get() {
        Some(_) if done.reads() && done.order.acquires() => close(local),
        Some(window) if done.reads() && window.offer.word.load(Relaxed) == access.span.address => {
            window.blame(access, done)
        }
        None if done.writes() => hand_over(access),
        _ => {}
    }
    done
}

/// Wakes the reader that waits for this write, and stands back so that a lock is not taken again.
fn hand_over(access: &Access) {
    let awaits = |window: &&Window| {
        window.offer.writer.load(Relaxed) == access.local.id.get()
            && window.offer.word.load(Relaxed) == access.span.address
            // Relaxed: it only ends a wait.
            && window.state.compare_exchange(TAKEN, PUBLISHED, Relaxed, Relaxed).is_ok()
    };
    if let Some(window) = WINDOWS.iter().find(awaits) {
        platform::wake(&window.state);
        let end = platform::now() + READER_TURN_NS;
        wait_while(window, PUBLISHED, || end);
    }
}

/// Checks an access of the reader against the offered one.
pub fn check(access: &Access, window: &Window) {
    let span = access.certain_span();
    if span.races_with(&window.span.get()) && !access.is(Kind::ASSERT) && !excuse::covers(&span) {
        window.with_race(|race| report::describe(access, &mut race.watcher));
        window.publish(access.session);
        window.hold.get().inspect(|hold| hold.met(window.with_race(|race| race.watcher.site)));
        close(access.local);
    }
}
