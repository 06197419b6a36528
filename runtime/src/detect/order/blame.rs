//! Finds the atomic operations through which another thread learned of an access, and which were too weak to
//! order it.
//!
//! Each slot keeps the last writes of other threads that it has read. They only choose what a proved race
//! is blamed on, so they are `Relaxed`, and may be torn.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::data::shadow_value::{SITES, SLOTS, ShadowValue};
use crate::data::zeroed::Zeroed;
use crate::state::clocks::Write;
use crate::state::sites;
use crate::state::thread_state::CLOCKS;
use crate::wire::{Blame, Context, Operation, Order, Plain};

const KEPT: u32 = 64;
/// A path may pass through this many threads between the two that race.
const MOST_HOPS: u32 = 3;
const MOST_STEPS: u32 = 20_000;
const MOST_CULPRITS: usize = 4;

/// A read of another thread's write.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Link {
    pub write: Write,
    /// The reader's epoch.
    pub epoch: u32,
    pub site: u32,
    pub operation: Operation,
    pub order: Order,
    /// 1 if the read acquired, or else the epoch of the fence that did, or 0.
    pub acquired: u32,
}

const WORDS: usize = size_of::<Link>() / 4;

struct ReadLog {
    count: AtomicU32,
    /// What `count` was at the last acquire fence.
    fenced: AtomicU32,
    links: [[AtomicU32; WORDS]; KEPT as usize],
}

// SAFETY: atomics.
static READ_LOGS: Zeroed<[ReadLog; SLOTS]> = unsafe { Zeroed::new() };

pub fn note_link(slot: usize, link: Link) {
    let log = &READ_LOGS[slot % SLOTS];
    let count = log.count.load(Relaxed);
    // SAFETY: the struct consists of `WORDS` `u32`s.
    let words = unsafe { core::mem::transmute::<Link, [u32; WORDS]>(link) };
    log.links[(count % KEPT) as usize].iter().zip(words).for_each(|(cell, word)| cell.store(word, Relaxed));
    log.count.store(count.wrapping_add(1), Relaxed);
}

pub fn note_acquire_fence(slot: usize) {
    let log = &READ_LOGS[slot % SLOTS];
    let count = log.count.load(Relaxed);
    for index in log.fenced.load(Relaxed).max(count.saturating_sub(KEPT))..count {
        let acquired = &log.links[(index % KEPT) as usize][core::mem::offset_of!(Link, acquired) / 4];
        if acquired.load(Relaxed) == 0 {
            acquired.store(CLOCKS.slots.epoch(slot), Relaxed);
        }
    }
    log.fenced.store(count, Relaxed);
}

/// Newest first.
fn links(slot: usize) -> impl DoubleEndedIterator<Item = Link> {
    let log = &READ_LOGS[slot % SLOTS];
    let count = log.count.load(Relaxed);
    (count.saturating_sub(KEPT)..count).rev().map(move |index| {
        let words = log.links[(index % KEPT) as usize].each_ref().map(|cell| cell.load(Relaxed));
        // SAFETY: any `u32`s will do.
        unsafe { core::mem::transmute::<[u32; WORDS], Link>(words) }
    })
}

/// The operations that are too weak on a path from the access to a thread.
#[derive(Clone, Copy, Default)]
struct Faults {
    count: usize,
    /// The site, operation and order of each, and what it lacks.
    found: [(u32, Operation, Order, Order); MOST_CULPRITS],
}

impl Faults {
    fn with(mut self, is_weak: bool, fault: (u32, Operation, Order, Order)) -> Self {
        if let Some(place) = self.found.get_mut(self.count).filter(|_| is_weak) {
            (*place, self.count) = (fault, self.count + 1);
        }
        self
    }

    fn with_write(self, write: Write, must_release: u32) -> Self {
        self.with(write.released <= must_release, (write.site, write.operation, write.order, Order::RELEASE))
    }

    /// A fence after `epoch` has come too late.
    fn with_read(self, link: Link, epoch: u32) -> Self {
        self.with(
            !(1..=epoch).contains(&link.acquired),
            (link.site, link.operation, link.order, Order::ACQUIRE),
        )
    }
}

/// The faults on the best path from `access` to `write` that passes through `hops` other threads.
fn faults_up_to(write: Write, access: ShadowValue, hops: u32, steps: &mut u32) -> Option<Faults> {
    *steps = steps.checked_sub(1)?;
    if write.slot as usize == access.slot() || hops == 0 {
        let comes_after = write.slot as usize == access.slot() && write.epoch >= access.epoch();
        return comes_after.then(|| Faults::default().with_write(write, access.epoch()));
    }
    let paths = links(write.slot as usize).filter(|link| link.epoch <= write.epoch).filter_map(|link| {
        let faults = faults_up_to(link.write, access, hops - 1, steps)?;
        // A read-modify-write passes on what was released before it, whatever its own ordering.
        let passes_on = (link.site, link.epoch) == (write.site, write.epoch);
        Some(if passes_on {
            faults
        } else {
            faults.with_read(link, write.epoch).with_write(write, link.epoch)
        })
    });
    paths.min_by_key(|faults| faults.count)
}

/// Gives `report` what kept `access` from being ordered before the thread on `slot`. The shortest path
/// counts, then the one with the fewest faults, then the earliest.
pub fn with_culprits(slot: usize, access: ShadowValue, report: impl FnOnce(&[Blame])) {
    let mut steps = MOST_STEPS;
    let best = (0..=MOST_HOPS).find_map(|hops| {
        let path =
            |link: Link| Some(faults_up_to(link.write, access, hops, &mut steps)?.with_read(link, u32::MAX));
        let paths = links(slot).filter_map(path).filter(|faults| faults.count != 0);
        paths.reduce(|later, earlier| if earlier.count <= later.count { earlier } else { later })
    });
    let (faults, mut culprits) = (best.unwrap_or_default(), [Blame::zeroed(); MOST_CULPRITS]);
    for (culprit, &(site, operation, order, lacks)) in culprits.iter_mut().zip(&faults.found) {
        (culprit.operation, culprit.order, culprit.lacks) = (operation, order.base(), lacks);
        if let Some(site) = sites::get(site) {
            culprit.site = site.key();
            site.write_stack(&mut culprit.stack);
        }
    }
    report(&culprits[..faults.count.min(MOST_CULPRITS)]);
}

/// Lists the faults of every way that has different ones. The best way may lead through code that the user
/// cannot edit, which only the harness can tell.
pub fn list_other_ways(slot: usize, access: ShadowValue, context: &mut Context) {
    let (mut steps, mut count) = (MOST_STEPS, 0);
    let mut listed = [0; 24];
    let mut ways = 0;
    for (hops, link) in (0..=MOST_HOPS).flat_map(|hops| links(slot).rev().map(move |link| (hops, link))) {
        let Some(faults) = faults_up_to(link.write, access, hops, &mut steps) else { continue };
        let faults = faults.with_read(link, u32::MAX);
        let found = &faults.found[..faults.count.min(MOST_CULPRITS)];
        let name =
            found.iter().fold(0u64, |name, fault| name.rotate_left(SITES.ilog2()) ^ u64::from(fault.0));
        let is_in_std = found.iter().any(|fault| fault.2.is_chosen_by_std());
        if found.is_empty() || is_in_std || listed.contains(&name) {
            continue;
        }
        let Some(entries) = context.other_blame.get_mut(count..count + found.len()) else { break };
        for (entry, &(site, operation, order, lacks)) in entries.iter_mut().zip(found) {
            (entry.way, entry.operation, entry.order, entry.lacks) =
                (ways as u32, operation, order.base(), lacks);
            entry.stack.0[0] = 0;
            sites::get(site).inspect(|site| site.write_addresses(&mut entry.stack.0));
        }
        listed[ways % listed.len()] = name;
        (ways, count) = (ways + 1, count + found.len());
    }
    context.other_blame_count = count as u64;
}
