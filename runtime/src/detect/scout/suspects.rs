//! Logs conflicts for the harness: a few instances of each pair of sites.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::shadow::Trace;
use super::{Visit, sites};
use crate::data::zeroed::Zeroed;
use crate::detect::sampler;
use crate::platform::{self, PAGE_BYTES};
use crate::state::access::Access;
use crate::state::thread::Peer;
use crate::wire::{Plain, Suspect, SuspectSide, Target, tag};

/// Which sightings of a pair are logged. A later one may be easier to witness than the first.
const LOGGED_SIGHTINGS: [u32; 3] = [0, 3, 40];
/// Each for unordered and for ordered conflicts.
const MOST_LOGGED: u32 = 8192;

struct Lineage {
    root: AtomicU32,
    root_name: [AtomicU64; 2],
}

// SAFETY: atomics.
static LINEAGES: Zeroed<[Lineage; 4096]> = unsafe { Zeroed::new() };
/// A pair's hash, with its number of sightings in the low byte.
// SAFETY: atomics.
static PAIRS: Zeroed<[AtomicU32; 1 << 16]> = unsafe { Zeroed::new() };
static LOGGED: [AtomicU32; 2] = [const { AtomicU32::new(0) }; 2];
static FIRST_TICK: AtomicU32 = AtomicU32::new(0);

pub fn start() {
    FIRST_TICK.store(platform::ticks(), Relaxed);
}

fn lineage(thread: u16) -> &'static Lineage {
    &LINEAGES[usize::from(thread) % LINEAGES.len()]
}

/// Notes which test the calling thread belongs to.
pub fn introduce(peer: &Peer) {
    let (lineage, name) = (lineage(peer.ordinal.get() as u16), u128::from_le_bytes(peer.root_name()));
    lineage.root.store(peer.root.get(), Relaxed);
    lineage.root_name[0].store(name as u64, Relaxed);
    lineage.root_name[1].store((name >> 64) as u64, Relaxed);
}

fn side(trace: &Trace) -> SuspectSide {
    let [low, high] = [0, 1].map(|half| u128::from(lineage(trace.thread).root_name[half].load(Relaxed)));
    let root_name = (high << 64 | low).to_le_bytes();
    SuspectSide {
        pc: sites::pc(trace.site) as u64,
        site: trace.site,
        occurrence: trace.occurrence,
        root_name,
    }
}

fn is_worth_logging(first: u32, second: u32, ordered: bool) -> bool {
    let hash =
        (u64::from(first) << 32 | u64::from(second ^ u32::from(ordered))).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let (entry, pair) = (&PAIRS[(hash >> 48) as usize], (hash >> 16) as u32 & !0xff);
    let sightings = Some(entry.load(Relaxed) ^ pair).filter(|&count| count <= 0xff).unwrap_or(0);
    if sightings > LOGGED_SIGHTINGS[2] {
        return false;
    }
    entry.store(pair | (sightings + 1), Relaxed);
    let logged = &LOGGED[usize::from(ordered)];
    LOGGED_SIGHTINGS.contains(&sightings)
        && logged.load(Relaxed) < MOST_LOGGED
        && logged.fetch_add(1, Relaxed) < MOST_LOGGED
}

fn microseconds(ticks: u32) -> u32 {
    let elapsed_us = (platform::now() - sampler::started_at()) / 1000;
    let elapsed_ticks = platform::ticks().wrapping_sub(FIRST_TICK.load(Relaxed));
    // Clocks of different cores may disagree by a little.
    ((ticks as i32).max(0) as u64 * elapsed_us / u64::from(elapsed_ticks).max(1)) as u32
}

pub fn note(access: &Access, visit: Visit, old: &Trace, new: &Trace, address: usize, ordered: bool) {
    let across_tests = lineage(old.thread).root.load(Relaxed) != visit.peer.root.get();
    if !is_worth_logging(old.site, new.site, ordered) {
        return;
    }
    let mut suspect = Suspect {
        first: side(old),
        second: side(new),
        page_offset: (address % PAGE_BYTES) as u32,
        gap_us: microseconds(new.at.wrapping_sub(old.at)),
        ordered: ordered.into(),
        across_tests: across_tests.into(),
        via_distance: Target::ANY_OFFSET,
        ..Suspect::zeroed()
    };
    let heard = visit.peer.clocks.heard();
    let links =
        heard.filter(|link| link.writer == old.thread && link.written_at.wrapping_sub(old.at) as i32 >= 0);
    // Of several reads of one word, the first is where the thread waits for the writer.
    if let Some(link) =
        links.reduce(|later, earlier| if earlier.address == later.address { earlier } else { later })
    {
        suspect.relaxed_write = if link.released_epoch > old.full_epoch() { 0 } else { link.write_site };
        suspect.relaxed_read = if link.acquired { 0 } else { link.read_site };
        suspect.via_distance = (link.address.wrapping_sub(address) % PAGE_BYTES) as u32;
    }
    access.session.append(tag::SUSPECT, &[suspect.as_bytes()]);
}
