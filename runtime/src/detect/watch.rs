//! Watchpoints: the only source of reports on accesses that are not reordered.
//!
//! A watcher arms a slot and stalls *before* its access. A partner finds the slot *before* its own.
//! Neither access has happened, and neither thread synchronises before it does, so nothing can order
//! the two: a hit is a data race under any memory model.
//!
//! The partner logs the race at once, so a crash that the race itself causes loses nothing.

use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence};

use crate::data::span::Span;
use crate::data::zeroed::Zeroed;
use crate::detect::patch;
use crate::detect::slot::{Disarmed, Slot, Ticket};
use crate::platform::{self, SignalsBlocked, Waking};
use crate::report;
use crate::report::standalone;
use crate::state::access::Access;
use crate::state::excuse;
use crate::state::session::{Record, Session};
use crate::state::thread::Local;
use crate::wire::{Counter, Kind, MAX_WATCHPOINTS, Plain, Race, flag, tag};

/// The widest access that the fast path checks by its first byte alone.
pub const WIDEST_SCALAR: usize = 16;
const LINE_BYTES: usize = 64;
/// How long a watcher gives its partner to make the access that it announced.
const LINGER_NS: u64 = 60_000;

// SAFETY: zeros are free slots.
static SLOTS: Zeroed<[Slot; MAX_WATCHPOINTS]> = unsafe { Zeroed::new() };
// SAFETY: plain data and `None`s. The slot of the same index says whose turn it is.
static CASES: Zeroed<[Case; MAX_WATCHPOINTS]> = unsafe { Zeroed::new() };

// These three only spare accesses the search of the slots. A stale value costs a hit or a search,
// never a wrong report, so they are `Relaxed`.
/// How many watchpoints cover each cache line, folded.
// SAFETY: atomics.
static LINES: Zeroed<[AtomicU16; 1024]> = unsafe { Zeroed::new() };
static ARMED: AtomicU32 = AtomicU32::new(0);
static SLOTS_EVER_USED: AtomicUsize = AtomicUsize::new(0);

/// What a watcher and its partner tell each other.
struct Case {
    race: UnsafeCell<Race>,
    process: Cell<u32>,
    /// The partner leaves the logging to the watcher, which has more to learn first.
    deferred: Cell<bool>,
    logged: Cell<Option<Record>>,
    /// What a conditional watcher expects. Relaxed: arming publishes it, and `take` validates it.
    expected: AtomicU64,
    /// Odd while a signal handler runs on the watcher's thread.
    interruptions: AtomicU32,
    /// For a scoped assertion, which outlives the call that armed it.
    scope: Cell<Option<(Ticket, Span, patch::Live)>>,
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
    session: Session,
    index: usize,
}

/// A watchpoint that other threads can hit.
pub struct Armed {
    watchpoint: Watchpoint,
    ticket: Ticket,
    span: Span,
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
        unsafe { &mut *CASES[self.index].race.get() }
    }

    pub fn arm(self, local: &Local, span: Span, deferred: bool) -> Armed {
        let case = &CASES[self.index];
        // Relaxed: arming publishes it.
        case.interruptions.store(0, Relaxed);
        case.process.set(platform::process_id());
        case.deferred.set(deferred);
        case.logged.set(None);
        let ticket = SLOTS[self.index].arm(span, local.id.get());
        ARMED.fetch_add(1, Relaxed);
        lines(&span).for_each(|line| _ = line.fetch_add(1, Relaxed));
        Armed { watchpoint: self, ticket, span }
    }

    /// Completes the record that the partner logged, if it logged one.
    fn settle(&mut self) {
        let session = self.session;
        if let Some(record) = CASES[self.index].logged.take() {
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
        if CASES[watchpoint.index].process.get() == 0 {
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

/// Takes every watchpoint that `access` races with.
#[inline(never)]
pub fn hit_watchpoints(access: &Access) {
    let slots = SLOTS.iter().zip(CASES.iter()).take(SLOTS_EVER_USED.load(Relaxed));
    for (index, (slot, case)) in slots.enumerate() {
        let Some((ticket, watched, owner)) = slot.peek().filter(|seen| seen.1.races_with(&access.span))
        else {
            continue;
        };
        let own = owner == access.local.id.get();
        // A thread that stalls makes no access, so this is its signal handler. What it has in
        // flight beyond a stall, it has itself already done.
        let in_flight = watched.kind.has(Kind::SCOPED | Kind::REORDERED);
        let interrupted_here = usize::from(access.local.context().interrupted_stall) == index + 1;
        // SeqCst: a handler that has begun may order its thread after this one. See `Interruption`.
        let pending = if own { interrupted_here } else { case.interruptions.load(SeqCst) % 2 == 0 };
        let writes =
            writes_now(&watched, case.expected.load(Relaxed)) || writes_now(&access.span, access.expected);
        // POSIX has a handler save and restore `errno`.
        if !pending || !writes || (own && platform::is_errno(access.span.address)) {
            continue;
        }
        // C lets a thread share a `volatile sig_atomic_t` with its own handler.
        let is_volatile_word = |span: &Span| span.kind.has(Kind::VOLATILE | Kind::MARKED) && span.size <= 8;
        let excused = access.is_excused()
            || excuse::covers(&access.span)
            || (own && is_volatile_word(&watched) && is_volatile_word(&access.span));
        if excused && in_flight {
            continue;
        }
        let blocked = SignalsBlocked::new();
        if !slot.take(ticket) {
            continue;
        }
        // A child made by a bare `clone` or `vfork` sees its parent's watchpoints.
        if !excused && case.process.get() == platform::process_id() {
            // SAFETY: the slot is taken, by this thread.
            let race = unsafe { &mut *case.race.get() };
            report::describe(access, &mut race.partner);
            // If this handler leaves by `longjmp`, the watcher never makes its access.
            case.deferred.set(case.deferred.get() || own);
            if !case.deferred.get() {
                let tag = if watched.kind.has(Kind::SCOPED) { tag::RACE } else { tag::PROVISIONAL_RACE };
                case.logged.set(report::log(access.session, tag, race, [&[], &[]]));
            }
        }
        slot.hand_back(ticket);
        platform::wake(&slot.state);
        drop(blocked);
        if access.is(Kind::FREE) && !own && !in_flight {
            spare_from_use_after_free(slot, ticket);
        }
    }
}

/// A compare-exchange that would succeed now is a write in an execution as valid as this one, even
/// if another thread then gets in first.
fn writes_now(span: &Span, expected: u64) -> bool {
    span.kind.has(Kind::WRITE) && (!span.kind.has(Kind::CONDITIONAL) || value_of(span) == Some(expected))
}

/// Suspends a stalled thread's watchpoint for other threads while a signal handler runs on it. The
/// handler may synchronise with them, as a collector's does, or leave by `longjmp`.
pub struct Interruption(Option<&'static Case>);

impl Interruption {
    pub fn of(stalled_at: u16) -> Self {
        let this = Self(CASES.get(usize::from(stalled_at).wrapping_sub(1)));
        this.count();
        this
    }

    fn count(&self) {
        // SeqCst: seen by any thread that the handler goes on to synchronise with.
        self.0.map(|case| case.interruptions.fetch_add(1, SeqCst));
    }

    /// Not `Drop`, since `longjmp` may pass over it.
    pub fn end(self) {
        self.count();
    }
}

/// Lets the watcher make its access before the block goes, as it would have without the stall.
fn spare_from_use_after_free(slot: &Slot, ticket: Ticket) {
    for _ in 0..1000 {
        let waiting = slot.awaits_watcher(ticket);
        platform::sleep(4 * LINGER_NS);
        if !waiting {
            break;
        }
    }
}

/// How a watcher waits.
#[derive(Clone, Copy)]
pub struct Stall {
    pub nanoseconds: u64,
    /// Gives up the processor, so that a partner can run on it.
    pub sleeps: bool,
}

/// Watches `access` for a sampling stall.
pub fn watch(access: &Access, stall: Stall) {
    let end = platform::now() + stall.nanoseconds;
    watch_until(access, stall.sleeps, || end);
}

/// Watches `access` and reports what it sees. Returns the site of a partner that it raced with, or
/// `Some(0)` for one that is unknown or does not count.
pub fn watch_until(access: &Access, sleeps: bool, deadline: impl Fn() -> u64) -> Option<u32> {
    let Access { session, local, span, mask, .. } = *access;
    if excuse::covers(&span) {
        return None;
    }
    let mut watchpoint = Watchpoint::claim(session)?;
    let _blocked = (!session.has(flag::INTERRUPT_WATCHER)).then(SignalsBlocked::new);
    report::begin(access, watchpoint.race());
    let always_changed = span.size > 8 || span.kind.has(Kind::ASSERT | Kind::FREE);
    let needs_change = mask != 0 || (session.has(flag::VALUE_CHANGE_ONLY) && !always_changed);
    let index = watchpoint.index;
    CASES[index].expected.store(access.expected, Relaxed);
    local.change_context(|context| context.stalled_at = index as u16 + 1);
    let armed = watchpoint.arm(local, span, needs_change);
    // Two threads that arm at once would otherwise both stall in vain. SeqCst: one sees the other.
    fence(SeqCst);
    if mask == 0 {
        hit_watchpoints(access);
    }
    let old = value_of(&span);
    armed.wait(sleeps, deadline);
    let mut new = if armed.is_untouched() { value_of(&span) } else { old };
    if new != old {
        // The writer may have passed its hook just before the slot was armed, and come again.
        let end = platform::now() + LINGER_NS;
        armed.wait(true, || end);
    }
    let (mut watchpoint, hit) = armed.disarm();
    local.change_context(|context| context.stalled_at = 0);
    // Relaxed: only this thread writes it.
    let interrupted = CASES[index].interruptions.load(Relaxed) != 0;
    let race = watchpoint.race();
    let named = hit && race.partner.size != 0;
    if named && !race.partner.kind.has(Kind::FREE) {
        // The partner goes first, so that its write shows and a block that we free is still there.
        platform::sleep(LINGER_NS);
        new = value_of(&span);
    }
    let change = old.zip(new).filter(|&(old, new)| is_change(access, old, new));
    let changed = change.is_some();
    if let Some(values) = change {
        (race.old_value, race.new_value) = values;
    }
    if !hit {
        let unexplained =
            changed && !interrupted && !span.kind.has(Kind::MARKED) && !excuse::was_written(&span);
        if unexplained {
            session.count(Counter::RacesUnknownOrigin);
            if session.has(flag::UNKNOWN_ORIGIN) || span.kind.has(Kind::ASSERT) {
                report::publish(session, race, [&[], &[]]);
            }
        }
        return unexplained.then_some(0);
    }
    let counts = named && (!needs_change || changed || race.partner.kind.has(Kind::FREE));
    let partner = if counts { race.partner.site } else { 0 };
    if counts && CASES[index].deferred.get() {
        report::publish(session, race, [&[], &[]]);
    }
    watchpoint.settle();
    Some(partner)
}

/// The watched value, if it is of a size that is compared and can be read now.
fn value_of(span: &Span) -> Option<u64> {
    // Another thread may have protected or unmapped it during the stall.
    if span.kind.has(Kind::FREE) || !platform::is_readable(span.address & !7) {
        return None;
    }
    // SAFETY: the program is about to access these bytes. A racing write is what we look for.
    unsafe {
        match span.size {
            1 => Some((span.address as *const u8).read_volatile().into()),
            2 => Some((span.address as *const Unaligned<u16>).read_volatile().0.into()),
            4 => Some((span.address as *const Unaligned<u32>).read_volatile().0.into()),
            8 => Some((span.address as *const Unaligned<u64>).read_volatile().0),
            _ => None,
        }
    }
}

#[repr(C, packed)]
struct Unaligned<T>(T);

fn is_change(access: &Access, old: u64, new: u64) -> bool {
    let difference = (old ^ new) & if access.mask == 0 { u64::MAX } else { access.mask };
    let is_plain_read = !access.is(Kind::WRITE | Kind::ASSERT | Kind::MARKED);
    // Flags are often set and tested one bit at a time, but a change between 0 and 1 guards data.
    let is_flag = difference.is_power_of_two() && old | new != 1;
    difference != 0 && !(access.session.has(flag::PERMISSIVE) && is_plain_read && is_flag)
}

/// Arms a watchpoint that lasts until `end_scope` gets the token, which is never 0.
pub fn begin_scope(access: &Access) -> Option<usize> {
    let live = patch::Live::now();
    let mut watchpoint = Watchpoint::claim(access.session)?;
    report::begin(access, watchpoint.race());
    let span = Span { kind: access.span.kind | Kind::SCOPED, ..access.span };
    let Armed { watchpoint, ticket, .. } = watchpoint.arm(access.local, span, false);
    let index = watchpoint.index;
    CASES[index].scope.set(Some((ticket, span, live)));
    core::mem::forget(watchpoint);
    Some(index + 1)
}

pub fn end_scope(session: Session, token: usize) {
    let index = token.wrapping_sub(1);
    if let Some((ticket, span, _live)) = CASES.get(index).and_then(|case| case.scope.take()) {
        Armed { watchpoint: Watchpoint { session, index }, ticket, span }.disarm().0.settle();
    }
}

/// Ends the scopes whose guards an exiting thread forgot.
pub fn end_leaked_scopes(session: Session, local: &Local) {
    for (index, slot) in SLOTS.iter().enumerate().take(SLOTS_EVER_USED.load(Relaxed)) {
        // A torn view cannot name this thread, which has armed nothing lately.
        if slot.peek().is_some_and(|(_, span, owner)| owner == local.id.get() && span.kind.has(Kind::SCOPED))
        {
            end_scope(session, index + 1);
        }
    }
}

pub fn after_fork() {
    for (slot, case) in SLOTS.iter().zip(CASES.iter()).take(SLOTS_EVER_USED.load(Relaxed)) {
        slot.release();
        case.process.set(0);
        core::mem::forget(case.scope.take());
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
    found && exact && taken_once && hit && missed && platform::is_runtime_code(watch as *const () as usize)
}
