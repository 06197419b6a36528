//! Vector clocks of a fixed width. Threads take turns at its lanes.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicUsize};

use crate::data::zeroed::Zeroed;
use crate::platform;

pub const LANES: usize = 32;
const HEARD: usize = 8;

#[repr(align(64))]
struct Lane {
    epoch: AtomicU32,
    threads: AtomicU32,
    /// Counts the threads that have had the lane.
    generation: AtomicU32,
}

// SAFETY: atomics.
static LANE_TABLE: Zeroed<[Lane; LANES]> = unsafe { Zeroed::new() };
static LANES_HANDED_OUT: AtomicUsize = AtomicUsize::new(0);

/// For each lane, the first epoch that is not known to be in the past.
#[repr(transparent)]
pub struct Clock([AtomicU32; LANES]);

impl Clock {
    pub fn of(&self, lane: usize) -> u32 {
        self.0[lane].load(Relaxed)
    }

    /// Changes whenever the clock does.
    pub fn total(&self) -> u32 {
        self.0
            .iter()
            .take(LANES_HANDED_OUT.load(Relaxed))
            .fold(0, |sum, epoch| sum.wrapping_add(epoch.load(Relaxed)))
    }

    #[inline]
    pub fn join(&self, other: &Self) {
        for (lane, theirs) in other.0.iter().enumerate().take(LANES_HANDED_OUT.load(Relaxed)) {
            self.raise(lane, theirs.load(Relaxed));
        }
    }

    #[inline(always)]
    fn raise(&self, lane: usize, epoch: u32) {
        if self.0[lane].load(Relaxed) < epoch {
            self.0[lane].store(epoch, Relaxed);
        }
    }

    /// Takes in all that any thread has done so far.
    pub fn join_everything(&self) {
        (0..LANES_HANDED_OUT.load(Relaxed).min(LANES)).for_each(|lane| self.raise(lane, next_epoch(lane)));
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|epoch| epoch.store(0, Relaxed));
    }
}

pub fn epoch_of(lane: usize) -> u32 {
    LANE_TABLE[lane % LANES].epoch.load(Relaxed)
}

fn next_epoch(lane: usize) -> u32 {
    let epoch = &LANE_TABLE[lane].epoch;
    let next = epoch.load(Relaxed).saturating_add(1);
    epoch.store(next, Relaxed);
    next
}

/// An atomic read that saw another thread's write.
#[derive(Clone, Copy)]
pub struct Heard {
    pub address: usize,
    pub writer: u16,
    pub written_at: u32,
    /// The writer's epochs before this one were released with the write.
    pub released_epoch: u32,
    pub write_site: u32,
    pub read_site: u32,
    pub acquired: bool,
}

pub struct ThreadClocks {
    lane: Cell<u8>,
    pub generation: Cell<u8>,
    pub introduced: Cell<bool>,
    pub has_fenced: Cell<bool>,
    pub born_at: Cell<u32>,
    /// Words tracked since the last full batch.
    pub work: Cell<u32>,
    /// The weight of the atomic operations since the last full batch.
    pub atomics: Cell<u32>,
    /// Untracked accesses in a row.
    pub calm: Cell<u32>,
    /// When the thread last read the clock.
    pub now: Cell<u32>,
    /// A lock that the thread failed to take, and is now taking in code that we cannot see.
    pub contended: Cell<usize>,
    /// The [`Clock::total`] of that lock at the time.
    pub contended_total: Cell<u32>,
    /// What happened before, by any means.
    pub known: Clock,
    /// What happened before by spawning and joining alone, and so does in every schedule.
    pub family: Clock,
    /// What an acquire fence would add to `known`.
    pub unacquired: Clock,
    /// What the last release fence released.
    pub fenced: Clock,
    heard: [Cell<Heard>; HEARD],
    heard_count: Cell<usize>,
}

impl ThreadClocks {
    /// A test that runs `beside` others inherits only what its parent did itself, since the tests
    /// that have already ended could as well have run later.
    pub fn begin(&self, parent: Option<&Self>, beside: bool) {
        let first = LANES_HANDED_OUT.load(Relaxed);
        let is_free = |turn: &usize| LANE_TABLE[turn % LANES].threads.load(Relaxed) == 0;
        let turn = (first..first + LANES).find(is_free).unwrap_or(first);
        LANES_HANDED_OUT.fetch_max(turn + 1, Relaxed);
        let lane = &LANE_TABLE[turn % LANES];
        lane.threads.fetch_add(1, Relaxed);
        self.lane.set((turn % LANES) as u8);
        self.generation.set(lane.generation.fetch_add(1, Relaxed) as u8);
        next_epoch(self.lane());
        [&self.introduced, &self.has_fenced].into_iter().for_each(|flag| flag.set(false));
        self.born_at.set(platform::ticks());
        self.contended.set(0);
        self.heard_count.set(0);
        [&self.known, &self.family, &self.unacquired, &self.fenced].into_iter().for_each(Clock::clear);
        let Some(parent) = parent else {
            self.family.join_everything();
            return self.known.join(&self.family);
        };
        self.family.raise(parent.lane(), next_epoch(parent.lane()));
        if !beside {
            self.family.join(&parent.family);
            self.known.join(&parent.known);
        }
        self.known.join(&self.family);
    }

    pub fn end(&self) {
        LANE_TABLE[self.lane()].threads.fetch_sub(1, Relaxed);
    }

    #[inline(always)]
    pub fn lane(&self) -> usize {
        usize::from(self.lane.get()) % LANES
    }

    #[inline(always)]
    pub fn epoch(&self) -> u32 {
        epoch_of(self.lane())
    }

    /// Puts the thread's past into `clock`, and begins a new epoch.
    pub fn release_into(&self, clock: &Clock) {
        clock.join(&self.known);
        clock.raise(self.lane(), next_epoch(self.lane()));
    }

    pub fn hear(&self, heard: Heard) {
        // A waiting loop must not push out everything else.
        let repeat = self
            .heard()
            .next()
            .is_some_and(|last| (last.address, last.read_site) == (heard.address, heard.read_site));
        let count = self.heard_count.get() + usize::from(!repeat);
        self.heard[(count - 1) % HEARD].set(heard);
        self.heard_count.set(count);
    }

    /// The latest first.
    pub fn heard(&self) -> impl Iterator<Item = Heard> {
        (0..self.heard_count.get()).rev().take(HEARD).map(|index| self.heard[index % HEARD].get())
    }
}
