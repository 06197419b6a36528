//! The last few accesses to each recently used word.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicUsize};

use super::clocks::{self, Clock};
use super::sites::MOST_COUNTED;
use super::{Visit, suspects};
use crate::data::zeroed::Zeroed;
use crate::platform;
use crate::state::access::Access;
use crate::wire::{Kind, flag};

const WORD: usize = 8;
const LINES: usize = 1 << 19;
const WAYS: usize = 3;
/// How much of a range is tracked, in words: in a short run, and after it has grown long.
const MOST_WORDS: [usize; 2] = [1 << 17, 32];
/// How much of a freed block is remembered as freed where nothing had touched it.
const FREED_WORDS: usize = 16;
/// How much of a new block is forgotten even in a long run.
const FORGOTTEN_WORDS: usize = 512;
const EPOCH_BITS: u32 = 23;

#[repr(C, align(64))]
struct Line {
    word: AtomicUsize,
    threads: [AtomicU16; WAYS],
    is_busy: AtomicBool,
    traces: [[AtomicU64; 2]; WAYS],
}

// SAFETY: atomics.
static SHADOW: Zeroed<[Line; LINES]> = unsafe { Zeroed::new() };

/// What is remembered of an access.
#[derive(Clone, Copy)]
pub struct Trace {
    pub site: u32,
    pub occurrence: u32,
    pub at: u32,
    /// The low bits of the thread's ordinal.
    pub thread: u16,
    lane: u8,
    epoch: u32,
    /// A bit for each byte of the word. None in an empty way.
    bytes: u8,
    traits: u8,
}

const WRITES: u8 = 1;
const MARKED: u8 = 2;
const FREES: u8 = 4;
const INTERRUPT: u8 = 8;

impl Trace {
    fn has(&self, traits: u8) -> bool {
        self.traits & traits != 0
    }

    /// Only the low bits are kept. The lane's present epoch supplies the rest.
    pub fn full_epoch(&self) -> u32 {
        let present = clocks::epoch_of(self.lane.into());
        present.saturating_sub(present.wrapping_sub(self.epoch) % (1 << EPOCH_BITS))
    }

    fn is_covered_by(&self, clock: &Clock) -> bool {
        clock.of(self.lane.into()) > self.full_epoch()
    }

    /// Whether this makes `old` useless for finding conflicts, given that it comes after it.
    fn supersedes(&self, old: &Self) -> bool {
        let as_strong = (self.has(WRITES) || !old.has(WRITES)) && (!self.has(MARKED) || old.has(MARKED));
        as_strong && old.bytes & !self.bytes == 0
    }
}

impl Line {
    #[inline(always)]
    fn get(&self, way: usize) -> Trace {
        let [low, high] = [0, 1].map(|half| self.traces[way][half].load(Relaxed));
        Trace {
            site: low as u32,
            epoch: (low >> 32) as u32 % (1 << EPOCH_BITS),
            lane: (low >> 55) as u8 % 32,
            traits: (low >> 60) as u8,
            at: high as u32,
            occurrence: (high >> 32) as u32 & MOST_COUNTED,
            bytes: (high >> 56) as u8,
            thread: self.threads[way].load(Relaxed),
        }
    }

    #[inline(always)]
    fn set(&self, way: usize, trace: &Trace) {
        let clock = u64::from(trace.epoch % (1 << EPOCH_BITS)) << 32 | u64::from(trace.lane) << 55;
        self.traces[way][0].store(u64::from(trace.site) | clock | u64::from(trace.traits) << 60, Relaxed);
        let high = u64::from(trace.at) | u64::from(trace.occurrence) << 32 | u64::from(trace.bytes) << 56;
        self.traces[way][1].store(high, Relaxed);
        self.threads[way].store(trace.thread, Relaxed);
    }

    /// Two accesses that are each made once must not overwrite each other's trace. The wait is
    /// bounded, as the holder may have lost its processor, or be gone after a fork.
    fn take_turn(&self) {
        for _ in 0..200 {
            // Acquire: pairs with `end_turn`, so that the holder's trace is seen.
            if !self.is_busy.swap(true, Acquire) {
                return;
            }
            core::hint::spin_loop();
        }
    }

    fn end_turn(&self) {
        // Release: pairs with `take_turn`.
        self.is_busy.store(false, Release);
    }

    /// A loop over a large heap mostly spares what rare code has touched, since races hide there.
    #[inline(always)]
    fn resists(&self, intruder: &Trace) -> bool {
        intruder.occurrence > 256
            && !intruder.occurrence.is_multiple_of(13)
            && (1..=4).contains(&self.get(0).occurrence)
    }

    #[inline(always)]
    fn empty(&self, way: usize) {
        self.traces[way][1].store(0, Relaxed);
    }
}

/// Neighbouring words get neighbouring lines, and stacks and arenas, which are far apart by round
/// numbers, get different ones.
#[inline(always)]
fn line_of(word: usize) -> &'static Line {
    &SHADOW[word.wrapping_add((word / LINES).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 45) % LINES]
}

pub fn forget(address: usize, size: usize) {
    for word in (address / WORD..).take(size.div_ceil(WORD).min(most_words().max(FORGOTTEN_WORDS))) {
        if line_of(word).word.load(Relaxed) == word {
            line_of(word).word.store(0, Relaxed);
        }
    }
}

fn most_words() -> usize {
    MOST_WORDS[usize::from(!super::is_thorough())]
}

/// Returns the number of words that it looked at.
#[inline(always)]
pub fn touch(access: &Access, visit: Visit) -> u32 {
    let clocks = &visit.peer.clocks;
    let interrupt = access.local.in_interrupt() && access.session.has(flag::INTERRUPT_WATCHER);
    let traits = [access.is(Kind::WRITE), access.is(Kind::MARKED), access.is(Kind::FREE), interrupt];
    // Reading the clock is a good part of the cost, and a hot site does with an older reading.
    if visit.occurrence <= 64 || visit.occurrence.is_multiple_of(8) || access.is(Kind::MARKED) {
        clocks.now.set(platform::ticks());
    }
    let mut trace = Trace {
        site: visit.key,
        occurrence: visit.occurrence,
        at: clocks.now.get(),
        thread: visit.peer.ordinal.get() as u16,
        lane: clocks.lane() as u8,
        epoch: clocks.epoch(),
        bytes: 0,
        traits: traits.iter().rev().fold(0, |bits, &has| bits << 1 | u8::from(has)),
    };
    let (start, end) = (access.span.address, access.span.address.saturating_add(access.span.size));
    let count = (end.div_ceil(WORD) - start / WORD).min(most_words());
    for index in 0..count {
        let word = start / WORD + index;
        let (from, to) = (start.saturating_sub(word * WORD), (end - word * WORD).min(WORD));
        trace.bytes = ((1u32 << to) - (1 << from)) as u8;
        let (line, is_rare) = (line_of(word), visit.occurrence <= 4 && index < FREED_WORDS);
        if is_rare {
            line.take_turn();
        }
        if line.word.load(Relaxed) == word {
            update(access, visit, line, word, trace);
        } else if (!trace.has(FREES) || index < FREED_WORDS) && !line.resists(&trace) {
            line.word.store(word, Relaxed);
            line.set(0, &trace);
            (1..WAYS).for_each(|way| line.empty(way));
        }
        if is_rare {
            line.end_turn();
        }
    }
    count as u32
}

#[inline(always)]
fn update(access: &Access, visit: Visit, line: &Line, word: usize, mut new: Trace) {
    let mut free_way = None;
    let mut weakest = (0, 0);
    for way in 0..WAYS {
        let old = line.get(way);
        let same_context = old.thread == new.thread && old.has(INTERRUPT) == new.has(INTERRUPT);
        let obsolete = if old.bytes == 0 {
            true
        } else if same_context {
            // A loop over the bytes of a word takes one way, and not all of them.
            if (old.site, old.epoch, old.traits) == (new.site, new.epoch % (1 << EPOCH_BITS), new.traits) {
                new.bytes |= old.bytes;
            }
            old.has(FREES) || new.has(FREES) || (new.supersedes(&old) && old.site == new.site)
        } else {
            compare(access, visit, word, &old, &new)
        };
        // A way is never empty in passing, and an empty one is left alone. Otherwise a thread that
        // spins on the word would hide its own trace from a writer, and wipe out the writer's.
        if obsolete && *free_way.get_or_insert(way) != way && old.bytes != 0 {
            line.empty(way);
        }
        // Keep other threads' accesses, then writes, then the young.
        let age = u64::from(new.at.wrapping_sub(old.at));
        let uselessness =
            u64::from(same_context && new.supersedes(&old)) << 33 | u64::from(!old.has(WRITES)) << 32 | age;
        weakest = weakest.max((uselessness, way));
    }
    line.set(free_way.unwrap_or(weakest.1), &new);
}

/// Weighs an access against one from another thread. Returns whether the old one can go.
#[inline(never)]
fn compare(access: &Access, visit: Visit, word: usize, old: &Trace, new: &Trace) -> bool {
    let clocks = &visit.peer.clocks;
    let own_handler = old.thread == new.thread;
    let inherited_stack = (old.at.wrapping_sub(clocks.born_at.get()) as i32) < 0
        && visit.peer.ordinal.get() != 0
        && access.local.owns(word * WORD);
    // The allocator has handed the block on, in code that we do not see.
    if inherited_stack || (old.has(FREES) && new.has(WRITES)) {
        return true;
    }
    if !own_handler && old.is_covered_by(&clocks.family) {
        return new.supersedes(old) || new.has(FREES);
    }
    let shared_bytes = old.bytes & new.bytes;
    if shared_bytes != 0 && (old.has(WRITES) || new.has(WRITES)) {
        if access.session.shares_memory.load(Relaxed) == 0 {
            access.session.shares_memory.store(1, Relaxed);
        }
        if !(old.has(MARKED) && new.has(MARKED)) {
            let ordered = !own_handler && old.is_covered_by(&clocks.known);
            // The last byte, as it belongs to the last of several accesses that were merged.
            let address = word * WORD + shared_bytes.ilog2() as usize;
            suspects::note(access, visit, old, new, address, ordered);
        }
    }
    new.has(FREES)
}
