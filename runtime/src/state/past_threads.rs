//! The threads that have had each slot, so that an old access can be named after its thread has gone.
//!
//! It only describes accesses, and a stale entry gives a wrong name at worst, so all is `Relaxed`.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::thread::Local;
use crate::data::shadow_value::{SLOTS, ShadowValue};
use crate::data::zeroed::Zeroed;
use crate::wire::ThreadName;

struct Entry {
    /// Its first stamp.
    began: AtomicU64,
    /// The ordinal of the slot's thread before it.
    previous: AtomicU32,
    root: AtomicU32,
    spawned_at: AtomicU32,
    thread: AtomicU32,
    capture: AtomicU32,
    names: [[AtomicU64; 2]; 2],
}

// SAFETY: atomics.
static BY_ORDINAL: Zeroed<[Entry; 1 << 14]> = unsafe { Zeroed::new() };
// SAFETY: atomics.
static LATEST_ON_SLOT: Zeroed<[AtomicU32; SLOTS]> = unsafe { Zeroed::new() };

#[derive(Clone, Copy, Default)]
pub struct PastThread {
    pub first_epoch: u32,
    pub root: u32,
    /// The number of a site, or 0.
    pub spawned_at: u32,
    pub thread: u32,
    pub capture: u32,
    pub name: ThreadName,
    pub root_name: ThreadName,
}

fn entry(ordinal: u32) -> &'static Entry {
    &BY_ORDINAL[ordinal as usize % BY_ORDINAL.len()]
}

pub fn begin(ordinal: u32, root: u32, stamp: ShadowValue, spawned_at: u32) {
    let entry = entry(ordinal);
    entry.began.store(stamp.0, Relaxed);
    entry.previous.store(LATEST_ON_SLOT[stamp.slot()].swap(ordinal, Relaxed), Relaxed);
    entry.root.store(root, Relaxed);
    entry.spawned_at.store(spawned_at, Relaxed);
}

/// Records the thread's current id and names.
pub fn update(local: &Local) {
    let Some(info) = local.info.get().filter(|_| local.state.get().is_some()) else { return };
    let entry = entry(info.ordinal.get());
    entry.thread.store(local.id.get(), Relaxed);
    entry.capture.store(local.capture.get(), Relaxed);
    for ([low, high], name) in
        entry.names.iter().zip([local.name(), local.root_name()].map(u128::from_le_bytes))
    {
        low.store(name as u64, Relaxed);
        high.store((name >> 64) as u64, Relaxed);
    }
}

/// The thread that made an access, unless later threads have overwritten its entry.
pub fn of(value: ShadowValue) -> Option<PastThread> {
    let latest = entry(LATEST_ON_SLOT[value.slot()].load(Relaxed));
    let began = |entry: &Entry| ShadowValue(entry.began.load(Relaxed));
    let earlier = |later: &&Entry| {
        Some(entry(later.previous.load(Relaxed))).filter(|entry| began(entry).0 < began(later).0)
    };
    let mut threads =
        core::iter::successors(Some(latest), earlier).take_while(|entry| began(entry).slot() == value.slot());
    let found = threads.find(|entry| began(entry).epoch() <= value.epoch())?;
    let [name, root_name] = [0, 1].map(|index| {
        let [low, high] = [0, 1].map(|half| u128::from(found.names[index][half].load(Relaxed)));
        (high << 64 | low).to_le_bytes()
    });
    Some(PastThread {
        first_epoch: began(found).epoch(),
        root: found.root.load(Relaxed),
        spawned_at: found.spawned_at.load(Relaxed),
        thread: found.thread.load(Relaxed),
        capture: found.capture.load(Relaxed),
        name,
        root_name,
    })
}
