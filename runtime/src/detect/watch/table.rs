//! The watchpoints of the process, and the life of each.

use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, AtomicUsize};

use super::slot::{Disarmed, Slot, Ticket};
use crate::data::span::Span;
use crate::data::zeroed::Zeroed;
use crate::detect::patch;
use crate::platform::{self, Waking};
use crate::report::standalone;
use crate::state::session::{Record, Session};
use crate::state::thread::Local;
use crate::wire::{Counter, Kind, MAX_WATCHPOINTS, Plain, Race, tag};

/// The widest access that the fast path checks by its first byte alone.
pub const WIDEST_SCALAR: usize = 16;
pub const LINE_BYTES: usize = 64;
pub const LINE_COUNT: usize = 1024;
/// How long a watcher gives its partner to make the access that it announced.
pub(super) const LINGER_NS: u64 = 60_000;

// SAFETY: zeros are free slots.
pub(super) static SLOTS: Zeroed<[Slot; MAX_WATCHPOINTS]> = unsafe { Zeroed::new() };
// SAFETY: plain data and `None`s. The slot of the same index says which thread may use an entry.
pub(super) static SLOT_DATA: Zeroed<[SlotData; MAX_WATCHPOINTS]> = unsafe { Zeroed::new() };

// These three only spare accesses the search of the slots. A stale value costs a hit or a search,
// never a wrong report, so they are `Relaxed`.
/// How many watchpoints cover each cache line, folded.
// SAFETY: atomics.
pub static LINES: Zeroed<[AtomicU16; LINE_COUNT]> = unsafe { Zeroed::new() };
pub static ARMED: AtomicU32 = AtomicU32::new(0);
pub(super) static SLOTS_EVER_USED: AtomicUsize = AtomicUsize::new(0);

/// What a watcher and its partner tell each other.
pub(super) struct SlotData {
    pub(super) race: UnsafeCell<Race>,
    pub(super) process: Cell<u32>,
    /// The partner leaves the logging to the watcher, which has more to learn first.
    pub(super) deferred: Cell<bool>,
    pub(super) logged: Cell<Option<Record>>,
    /// What a conditional watcher expects. Relaxed: arming publishes it, and `take` validates it.
    pub(super) expected: AtomicU64,
    /// Odd while a signal handler runs on the watcher's thread.
    pub(super) interruptions: AtomicU32,
    /// For a scoped assertion, which outlives the call that armed it.
    pub(super) scope: Cell<Option<(Ticket, Span, patch::Live)>>,
}

#[inline(always)]
pub fn scalar_may_be_watched(address: usize) -> bool {
    LINES[address / LINE_BYTES % LINES.len()].load(Relaxed) != 0
}

#[inline(always)]
pub fn may_be_watched(span: &Span) -> bool {
    if span.size <= WIDEST_SCALAR { scalar_may_be_watched(span.address) } else { ARMED.load(Relaxed) != 0 }
}

fn lines(span: &Span) -> impl Iterator<Item = &'static AtomicU16> {
    let first = span.address.saturating_sub(WIDEST_SCALAR - 1) / LINE_BYTES;
    let last = span.address.saturating_add(span.size - 1) / LINE_BYTES;
    (first..=last).take(LINES.len()).map(|line| &LINES[line % LINES.len()])
}

/// A claimed slot.
pub struct Watchpoint {
    pub(super) session: Session,
    pub(super) index: usize,
}

/// A watchpoint that other threads can hit.
pub struct Armed {
    pub(super) watchpoint: Watchpoint,
    pub(super) ticket: Ticket,
    pub(super) span: Span,
}

impl Watchpoint {
    pub fn claim(session: Session) -> Option<Self> {
        let Some(index) = SLOTS.iter().take(session.settings.watchpoints as usize).position(Slot::claim)
        else {
            session.count(Counter::NoCapacity);
            return None;
        };
        SLOTS_EVER_USED.fetch_max(index + 1, Relaxed);
        session.count(Counter::SetupWatchpoints);
        session.count(Counter::UsedWatchpoints);
        Some(Self { session, index })
    }

    pub fn race(&mut self) -> &mut Race {
        // SAFETY: the slot is claimed and not armed, as arming consumes `self`.
        unsafe { &mut *SLOT_DATA[self.index].race.get() }
    }

    pub fn arm(self, local: &Local, span: Span, deferred: bool) -> Armed {
        let data = &SLOT_DATA[self.index];
        // Relaxed: arming publishes it.
        data.interruptions.store(0, Relaxed);
        data.process.set(platform::process_id());
        data.deferred.set(deferred);
        data.logged.set(None);
        let ticket = SLOTS[self.index].arm(span, local.id.get());
        ARMED.fetch_add(1, Relaxed);
        lines(&span).for_each(|line| _ = line.fetch_add(1, Relaxed));
        Armed { watchpoint: self, ticket, span }
    }

    /// Completes the record that the partner logged, if it logged one.
    pub(super) fn settle(&mut self) {
        let session = self.session;
        if let Some(record) = SLOT_DATA[self.index].logged.take() {
            record.write(0, self.race().as_bytes());
            record.commit(tag::RACE);
            standalone::show(session, self.race());
        }
    }
}

impl Drop for Watchpoint {
    fn drop(&mut self) {
        self.session.control.counter(Counter::UsedWatchpoints).fetch_sub(1, Relaxed);
        SLOTS[self.index].release();
    }
}

impl Armed {
    pub fn is_untouched(&self) -> bool {
        SLOTS[self.watchpoint.index].is_armed(self.ticket)
    }

    /// Waits for a hit until `deadline`, which is asked again whenever it has passed.
    pub fn wait(&self, sleeps: bool, deadline: impl Fn() -> u64) {
        while self.is_untouched() {
            match deadline().checked_sub(platform::now()) {
                Some(left @ 1..) if sleeps => {
                    let index = self.watchpoint.index;
                    // A handler that a library installed behind our back shows in no other way.
                    if platform::wait_on(&SLOTS[index].state, self.ticket.0, left) == Waking::BySignal {
                        Interruption::of(index as u16 + 1).end();
                    }
                }
                Some(1..) => core::hint::spin_loop(),
                _ => break,
            }
        }
    }

    /// Also says whether the watchpoint was hit.
    pub fn disarm(self) -> (Watchpoint, bool) {
        let Self { watchpoint, ticket, span } = self;
        // A handler that forked while this thread stalled has left the child a cleared table.
        if SLOT_DATA[watchpoint.index].process.get() == 0 {
            return (watchpoint, false);
        }
        lines(&span).for_each(|line| _ = line.fetch_sub(1, Relaxed));
        ARMED.fetch_sub(1, Relaxed);
        loop {
            match SLOTS[watchpoint.index].disarm(ticket) {
                // The partner is in the runtime with its signals blocked, and waits for nobody.
                Disarmed::Busy => platform::sleep(10_000),
                ending => return (watchpoint, ending == Disarmed::Hit),
            }
        }
    }
}

/// Suspends a stalled thread's watchpoint for other threads while a signal handler runs on it. The
/// handler may synchronise with them, as a collector's does, or leave by `longjmp`.
pub struct Interruption(Option<&'static SlotData>);

impl Interruption {
    pub fn of(stalled_at: u16) -> Self {
        let this = Self(SLOT_DATA.get(usize::from(stalled_at).wrapping_sub(1)));
        this.count();
        this
    }

    fn count(&self) {
        // SeqCst: seen by any thread that the handler goes on to synchronise with.
        self.0.map(|data| data.interruptions.fetch_add(1, SeqCst));
    }

    /// Not `Drop`, since `longjmp` may pass over it.
    pub fn end(self) {
        self.count();
    }
}

pub fn after_fork() {
    for (slot, data) in SLOTS.iter().zip(SLOT_DATA.iter()).take(SLOTS_EVER_USED.load(Relaxed)) {
        slot.release();
        data.process.set(0);
        core::mem::forget(data.scope.take());
    }
    LINES.iter().for_each(|line| line.store(0, Relaxed));
    ARMED.store(0, Relaxed);
}

/// Takes a watchpoint through a hit and a miss, before any other thread can use the table.
pub fn passes_selftest() -> bool {
    let slot = &SLOTS[0];
    let watched = Span { address: 0x1000, size: 8, kind: Kind::WRITE };
    let reader = |address| Span { address, size: 2, kind: Kind::READ };
    if !slot.claim() {
        return false;
    }
    let ticket = slot.arm(watched, 1);
    let found = slot.peek() == Some((ticket, watched, 1));
    let exact = watched.races_with(&reader(0xfff)) && !watched.races_with(&reader(0x1008));
    let taken_once = slot.take(ticket) && !slot.take(ticket);
    slot.hand_back(ticket);
    let hit = slot.disarm(ticket) == Disarmed::Hit;
    let missed = slot.disarm(slot.arm(watched, 1)) == Disarmed::Untouched;
    slot.release();
    found
        && exact
        && taken_once
        && hit
        && missed
        && platform::is_runtime_code(after_fork as *const () as usize)
}
