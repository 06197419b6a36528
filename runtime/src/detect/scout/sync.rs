//! What atomics, fences, locks and joins do to the clocks.
//!
//! Objects that share an entry share a clock. That errs towards "ordered", which only ranks a
//! suspect lower.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicUsize};

use super::clocks::{Clock, Heard, ThreadClocks};
use super::{Visit, is_on, record};
use crate::data::zeroed::Zeroed;
use crate::platform;
use crate::state::access::{Access, Atomic};
use crate::state::session::Session;
use crate::state::thread::Local;
use crate::wire::{Operation, Order, flag};

const ENTRIES: usize = 1 << 15;
const UNSEEN: u16 = u16::MAX;

#[repr(C, align(64))]
struct Entry {
    address: AtomicUsize,
    /// The last writes of a few threads, so that one which spins on a swap does not hide the others.
    writes: [Write; 3],
    is_written: AtomicBool,
    /// The first byte as it was last read, for as long as no hook has written it.
    last_seen: AtomicU16,
    /// Acquiring it joins a thread.
    joins: AtomicBool,
    clock: Clock,
}

/// Its site is 0 if there has been none.
struct Write {
    site: AtomicU32,
    at: AtomicU32,
    released_epoch: AtomicU32,
    writer: AtomicU16,
}

// SAFETY: atomics.
static TABLE: Zeroed<[Entry; ENTRIES]> = unsafe { Zeroed::new() };

#[inline]
fn entry(address: usize) -> &'static Entry {
    let entry = &TABLE[(address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) % ENTRIES];
    if entry.address.load(Relaxed) != address {
        entry.address.store(address, Relaxed);
        entry.is_written.store(false, Relaxed);
        entry.writes.iter().for_each(|write| write.site.store(0, Relaxed));
        entry.last_seen.store(UNSEEN, Relaxed);
        entry.joins.store(false, Relaxed);
    }
    entry
}

fn clocks_of(local: &Local) -> Option<&'static ThreadClocks> {
    local.peer.get().filter(|_| is_on()).map(|peer| &peer.clocks)
}

impl Entry {
    fn acquire(&self, clocks: &ThreadClocks) {
        clocks.known.join(&self.clock);
        if self.joins.load(Relaxed) {
            clocks.family.join(&self.clock);
        }
    }

    /// std completes a `Once`, for one, in code that has no hooks. Who did it is unknown.
    fn notice_unseen_write(&self, address: usize) {
        // SAFETY: the program has just read this byte atomically, and has not yet acted on it.
        let byte = u16::from(unsafe { (address as *const u8).read_volatile() });
        let last = self.last_seen.load(Relaxed);
        if last != byte {
            self.last_seen.store(byte, Relaxed);
            if last != UNSEEN && !self.joins.load(Relaxed) {
                self.clock.join_everything();
            }
        }
    }
}

/// The release comes before the operation, so that no reader can miss it.
pub fn before_atomic(access: &Access, visit: Visit, atomic: Atomic) {
    super::count_atomic(&visit.peer.clocks, atomic.writes());
    if !atomic.writes() {
        return;
    }
    let (clocks, entry) = (&visit.peer.clocks, entry(access.span.address));
    if atomic.reads() {
        read(access, visit, entry, atomic);
    }
    if !access.is_excused() {
        record(access, visit);
    }
    if atomic.order.releases() {
        clocks.release_into(&entry.clock);
    } else if clocks.has_fenced.get() {
        entry.clock.join(&clocks.fenced);
    }
    entry.is_written.store(true, Relaxed);
    entry.joins.store(false, Relaxed);
    if access.session.has(flag::WEAK_MEMORY) {
        let write = &entry.writes[visit.peer.ordinal.get() as usize % entry.writes.len()];
        write.site.store(visit.key, Relaxed);
        write.writer.store(visit.peer.ordinal.get() as u16, Relaxed);
        write.at.store(platform::ticks(), Relaxed);
        write.released_epoch.store(entry.clock.of(clocks.lane()), Relaxed);
    }
}

pub fn after_atomic(access: &Access, visit: Visit, atomic: Atomic) {
    if !atomic.reads() {
        return;
    }
    let address = access.span.address;
    let entry = entry(address);
    if atomic.operation == Operation::LOAD && atomic.order.acquires() && !entry.is_written.load(Relaxed) {
        entry.notice_unseen_write(address);
    }
    read(access, visit, entry, atomic);
    if !atomic.writes() && !access.is_excused() {
        record(access, visit);
    }
    if atomic.operation == Operation::FAILED_COMPARE_EXCHANGE {
        visit.peer.clocks.contended.set(address);
        visit.peer.clocks.contended_total.set(entry.clock.total());
    }
}

#[inline]
fn read(access: &Access, visit: Visit, entry: &Entry, atomic: Atomic) {
    let clocks = &visit.peer.clocks;
    if atomic.order.acquires() {
        entry.acquire(clocks)
    } else {
        clocks.unacquired.join(&entry.clock)
    }
    if !access.session.has(flag::WEAK_MEMORY) {
        return;
    }
    let is_foreign = |write: &&Write| {
        write.site.load(Relaxed) != 0 && write.writer.load(Relaxed) != visit.peer.ordinal.get() as u16
    };
    let now = platform::ticks();
    let latest = entry
        .writes
        .iter()
        .filter(is_foreign)
        .min_by_key(|write| now.wrapping_sub(write.at.load(Relaxed)) as i32);
    if let Some(write) = latest {
        clocks.hear(Heard {
            address: access.span.address,
            writer: write.writer.load(Relaxed),
            write_site: write.site.load(Relaxed),
            written_at: write.at.load(Relaxed),
            released_epoch: write.released_epoch.load(Relaxed),
            read_site: visit.key,
            acquired: atomic.order.acquires(),
        });
    }
}

/// std's locks try once inline, and then wait in the prebuilt library. So a thread whose
/// compare-exchange failed has taken the lock by its next hook, if anyone has released since.
#[inline(always)]
pub fn settle_contention(clocks: &ThreadClocks) {
    if clocks.contended.get() != 0 {
        let entry = entry(clocks.contended.replace(0));
        if entry.clock.total() != clocks.contended_total.get() {
            entry.acquire(clocks);
        }
    }
}

pub fn fence(local: &Local, order: Order) {
    let Some(clocks) = clocks_of(local) else { return };
    if order.acquires() {
        clocks.known.join(&clocks.unacquired);
    }
    if order.releases() {
        clocks.has_fenced.set(true);
        clocks.release_into(&clocks.fenced);
    }
}

pub fn acquire(local: &Local, address: usize) {
    if let Some(clocks) = clocks_of(local) {
        entry(address).acquire(clocks);
    }
}

pub fn release(local: &Local, address: usize) {
    if let Some(clocks) = clocks_of(local) {
        clocks.release_into(&entry(address).clock);
    }
}

/// A release that the thread's parent is sure to wait for.
pub fn leave_scope(local: &Local, address: usize) {
    if is_on() {
        release(local, address);
        entry(address).joins.store(true, Relaxed);
    }
}

/// Ends a thread, which others may join by `handle`.
pub fn finish(session: Session, local: &Local, handle: usize) {
    if let Some(peer) = local.peer.get().filter(|_| session.plan.scout != 0) {
        entry(handle).clock.clear();
        leave_scope(local, handle);
        peer.clocks.end();
    }
}
