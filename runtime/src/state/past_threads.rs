//! The threads that have had each slot, so that an old access can be named after its thread has gone.
//!
//! It only describes accesses, and a stale entry gives a wrong name at worst, so all is `Relaxed`.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use super::thread::Local;
use super::thread_info;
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
    runs_test: AtomicBool,
    /// Its parent's frame pointer at `spawned_at`.
    spawn_frame: AtomicUsize,
    /// The start of its stack, the end of the frames there, and the end of the thread-locals above them.
    stack: [AtomicUsize; 3],
    /// The address of its `Local`.
    storage: AtomicUsize,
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
    pub runs_test: bool,
}

pub struct PastStack {
    pub ordinal: u32,
    pub thread: u32,
    pub runs_test: bool,
    pub start: usize,
    pub frames_end: usize,
    pub storage: usize,
}

fn entry(ordinal: u32) -> &'static Entry {
    &BY_ORDINAL[ordinal as usize % BY_ORDINAL.len()]
}

pub fn begin(ordinal: u32, root: u32, stamp: ShadowValue, (spawned_at, frame): (u32, usize)) {
    let entry = entry(ordinal);
    entry.began.store(stamp.0, Relaxed);
    entry.previous.store(LATEST_ON_SLOT[stamp.slot()].swap(ordinal, Relaxed), Relaxed);
    entry.root.store(root, Relaxed);
    entry.spawned_at.store(spawned_at, Relaxed);
    entry.spawn_frame.store(frame, Relaxed);
}

/// Records the thread's stack. All of the program's frames will lie below `frames_end`.
pub fn note_stack(local: &Local, frames_end: usize, runs_test: bool) {
    let Some(info) = local.info.get() else { return };
    let (entry, top) = (entry(info.ordinal.get()), local.stack_top.get());
    let bounds = [top.saturating_sub(local.stack_bytes.get()), frames_end, top];
    entry.stack.iter().zip(bounds).for_each(|(cell, bound)| cell.store(bound, Relaxed));
    entry.storage.store(core::ptr::from_ref(local) as usize, Relaxed);
    entry.thread.store(local.id.get(), Relaxed);
    entry.runs_test.store(runs_test, Relaxed);
}

/// The ordinals that still have their entries, from `first` on. The newest comes first.
fn ordinals(first: u32) -> impl Iterator<Item = u32> {
    (first..thread_info::created()).rev().take(BY_ORDINAL.len())
}

/// libc hands a stack on to later threads, so this is the last one to have had it.
pub fn stack_around(address: usize) -> Option<PastStack> {
    ordinals(0).find_map(|ordinal| {
        let entry = entry(ordinal);
        let [start, frames_end, end] = entry.stack.each_ref().map(|bound| bound.load(Relaxed));
        let (thread, runs_test) = (entry.thread.load(Relaxed), entry.runs_test.load(Relaxed));
        let storage = entry.storage.load(Relaxed);
        (start..end).contains(&address).then_some(PastStack {
            ordinal,
            thread,
            runs_test,
            start,
            frames_end,
            storage,
        })
    })
}

/// The site and the frame pointer at which each later thread was spawned.
pub fn spawns_after(ordinal: u32) -> impl Iterator<Item = (u32, usize)> {
    ordinals(ordinal + 1)
        .map(entry)
        .map(|entry| (entry.spawned_at.load(Relaxed), entry.spawn_frame.load(Relaxed)))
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
        runs_test: found.runs_test.load(Relaxed),
    })
}
