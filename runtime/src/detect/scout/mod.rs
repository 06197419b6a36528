//! Scouting: rough happens-before tracking that tells the harness where to aim a witness run.
//!
//! It reports nothing, so it may be wrong. Its tables are fixed in size (about 50 MiB if all are
//! touched), never wait for long, and tolerate lost and torn updates. So their accesses are
//! `Relaxed`.

mod clocks;
mod shadow;
mod sites;
mod suspects;
mod sync;

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};

pub use clocks::ThreadClocks;
pub use sync::{acquire, after_atomic, before_atomic, fence, finish, leave_scope, release};

use crate::detect::patch;
use crate::state::access::Access;
use crate::state::session::Session;
use crate::state::stack;
use crate::state::thread::{self, Local, Peer};
use crate::wire::Kind;

/// A run is tracked completely for this many batches of accesses.
const THOROUGH_BATCHES: u32 = 1024;
const BATCH: u32 = 4096;
/// After that, a site is tracked for its first executions and for a short burst now and then.
const ALWAYS_TRACKED: u32 = 1024;
const BURST: u32 = 64;
const BURST_PERIOD: u32 = 1 << 15;
/// In a run this long, a thread that makes `CALM` untracked accesses in a row takes the fast path
/// until its next sample or atomic operation.
const DOZING_BATCHES: u32 = 4096;
const CALM: u32 = 24;
/// Atomic operations cannot be skipped without losing the clocks. A run with this many is a stress
/// test, which sampling suits better, so scouting ends.
const MOST_ATOMIC_BATCHES: u32 = 3072;
/// A read counts for less, as its thread may only be waiting for one that we hold.
const ATOMIC_WRITE_WEIGHT: u32 = 12;

static ON: AtomicBool = AtomicBool::new(false);
static IS_LIBTEST: AtomicBool = AtomicBool::new(false);
static BATCHES: AtomicU32 = AtomicU32::new(0);
static ATOMIC_BATCHES: AtomicU32 = AtomicU32::new(0);
static THREADS: AtomicU32 = AtomicU32::new(0);

/// One execution of a site.
#[derive(Clone, Copy)]
pub struct Visit {
    pub key: u32,
    /// Counted for each thread, from 1.
    pub occurrence: u32,
    /// One more than the index of the site's first target, or 0.
    target: u16,
    tracked: bool,
    peer: &'static Peer,
}

impl Visit {
    pub fn has_targets(&self) -> bool {
        self.target != 0
    }

    pub fn first_target(&self) -> usize {
        usize::from(self.target) - 1
    }
}

pub fn start(session: Session, is_first_process: bool) {
    IS_LIBTEST.store(is_first_process && session.plan.libtest != 0, Relaxed);
    suspects::start();
}

#[inline(always)]
pub fn is_on() -> bool {
    ON.load(Relaxed)
}

pub fn is_thorough() -> bool {
    is_on() && BATCHES.load(Relaxed) < THOROUGH_BATCHES
}

/// Whether the thread's next plain accesses may go unscouted.
#[inline(always)]
pub fn may_doze(local: &Local) -> bool {
    let is_calm = |peer: &Peer| peer.clocks.calm.get() >= CALM && peer.clocks.calm.replace(0) != 0;
    BATCHES.load(Relaxed) >= DOZING_BATCHES && local.peer.get().is_none_or(is_calm)
}

#[inline(always)]
fn count_atomic(clocks: &ThreadClocks, writes: bool) {
    let count = clocks.atomics.get() + if writes { ATOMIC_WRITE_WEIGHT } else { 1 };
    clocks.atomics.set(count % BATCH);
    if count >= BATCH && ATOMIC_BATCHES.fetch_add(1, Relaxed) + 1 >= MOST_ATOMIC_BATCHES {
        ON.store(false, Relaxed);
    }
}

/// Forgets the earlier life of a block that the allocator has just handed out.
pub fn note_allocation(address: usize, size: usize) {
    if is_on() && address != 0 {
        shadow::forget(address, size);
    }
}

/// Begins to scout. Until a second thread or a signal handler exists, nothing can race.
pub fn wake(session: Session) {
    if session.plan.scout != 0 && ATOMIC_BATCHES.load(Relaxed) < MOST_ATOMIC_BATCHES {
        ON.store(true, Relaxed);
        thread::local().pay_attention();
    }
}

pub fn thread_created(session: Session, peer: &Peer, parent: Option<&Peer>) {
    let is_root = IS_LIBTEST.load(Relaxed) && parent.is_some_and(|parent| parent.ordinal.get() == 0);
    if peer.ordinal.get() != 0 && !is_root {
        session.nested_threads.fetch_add(1, Relaxed);
    }
    if session.plan.scout == 0 {
        return;
    }
    let together = session.plan.together != 0;
    peer.clocks.begin(parent.map(|parent| &parent.clocks), together && is_root);
    let idle = IS_LIBTEST.load(Relaxed) && !together;
    if THREADS.fetch_add(1, Relaxed) > u32::from(idle) {
        wake(session);
    }
}

#[inline(always)]
pub fn visit(access: &Access) -> Option<Visit> {
    let peer = access.local.peer.get().filter(|_| is_on())?;
    sync::settle_contention(&peer.clocks);
    let key = stack::site_key(access.local, access.caller);
    let (occurrence, target) = sites::count(access, key, &peer.clocks);
    let tracked = occurrence <= ALWAYS_TRACKED || occurrence % BURST_PERIOD < BURST || is_thorough();
    if !tracked && target == 0 && patch::is_resting() && access.session.plan.optimised != 0 {
        patch::retire(access);
    }
    if tracked {
        peer.clocks.calm.set(0);
    } else {
        peer.clocks.calm.set(peer.clocks.calm.get() + 1);
        add_work(&peer.clocks, 1);
    }
    Some(Visit { key, occurrence, target, tracked, peer })
}

/// Checks the access against recent ones, and remembers it.
#[inline(always)]
pub fn record(access: &Access, visit: Visit) {
    if visit.tracked {
        track(access, visit);
    }
}

#[inline(never)]
fn track(access: &Access, visit: Visit) {
    let clocks = &visit.peer.clocks;
    // std frees a little in a new thread before it has named it.
    if !clocks.introduced.get() && !access.is(Kind::FREE) {
        clocks.introduced.set(true);
        suspects::introduce(visit.peer);
    }
    add_work(clocks, shadow::touch(access, visit));
}

#[inline(always)]
fn add_work(clocks: &ThreadClocks, amount: u32) {
    let work = clocks.work.get() + amount;
    if work >= BATCH && BATCHES.load(Relaxed) < DOZING_BATCHES {
        BATCHES.fetch_add(work / BATCH, Relaxed);
    }
    clocks.work.set(work % BATCH);
}
