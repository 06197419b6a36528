//! Each thread's place in the clocks, and what unknown code may have passed on.
//!
//! One word for each lane says how far it has released, to anyone. Together they bound all that unknown
//! code can have learned, since whatever one thread knows of another was released by that other.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::LANES;
use super::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, fence};
use super::clock::Clock;
use crate::data::trace::LAST_EPOCH;

/// Only its thread writes it, or that thread's signal handlers.
#[cfg_attr(test, derive(Default))]
#[repr(align(64))]
pub struct Lane {
    /// Relaxed: `is_taken` hands it to the next thread, and other readers use it as a hint.
    epoch: AtomicU32,
    /// Epochs before this may be known elsewhere. Relaxed: it is written before the program's own
    /// release and read after its acquire, and those order the two.
    released: AtomicU32,
    /// Its thread is counted in `Lanes::inside`. Relaxed: no other thread reads it.
    is_inside: AtomicBool,
    is_taken: AtomicBool,
    /// The epoch by which its last thread had done its job. Relaxed: it only chooses lanes and suspects.
    finished: AtomicU32,
    /// The lane that started its thread. Relaxed: it only chooses suspects.
    parent: AtomicUsize,
}

/// Zeros are a table with no thread.
pub struct Lanes {
    lanes: [Lane; LANES],
    /// Relaxed: as for `Lane::released`, since it grows before a new lane's thread starts.
    width: AtomicUsize,
    /// Relaxed: where the search for a lane goes on.
    cursor: AtomicUsize,
    /// Threads in unknown code, and other relays.
    inside: AtomicU32,
    /// What unknown code may have released before it ended. Relaxed: `publications` publishes it.
    published: [AtomicU32; LANES],
    /// Each lane's epoch at that time. Relaxed: likewise.
    current_when_published: [AtomicU32; LANES],
    publications: AtomicU64,
}

#[cfg(test)]
impl Default for Lanes {
    fn default() -> Self {
        let zeros = || core::array::from_fn(|_| AtomicU32::new(0));
        let (width, cursor, inside, publications) = Default::default();
        let lanes = core::array::from_fn(|_| Lane::default());
        Self {
            lanes,
            width,
            cursor,
            inside,
            published: zeros(),
            current_when_published: zeros(),
            publications,
        }
    }
}

impl Lanes {
    fn used(&self) -> impl Iterator<Item = (usize, &Lane)> {
        self.lanes.iter().enumerate().take(self.width.load(Relaxed))
    }

    /// A lane for a new thread, which then seems to come after the lane's earlier threads. So beyond the
    /// first `fresh` lanes, one whose end `parent` knows is best, and any other is a last resort.
    pub fn claim(&self, parent: Option<&Clock>, fresh: usize, most: usize) -> Option<usize> {
        let width = self.width.load(Relaxed);
        let first = self.cursor.load(Relaxed);
        let old = || (0..width).map(|turn| (first + turn) % width).filter(|&lane| !self.is_spent(lane));
        let is_known = |&lane: &usize| {
            width >= fresh && parent.is_some_and(|parent| parent.of(lane) >= self.finished(lane))
        };
        // Acquire: pairs with `give_back`. The load before it is only a hint.
        let take = |&lane: &usize| {
            !self.lanes[lane].is_taken.load(Relaxed) && !self.lanes[lane].is_taken.swap(true, Acquire)
        };
        let lane = old().filter(is_known).chain(width..most.min(LANES)).chain(old()).find(take)?;
        self.width.fetch_max(lane + 1, Relaxed);
        self.cursor.store(lane + 1, Relaxed);
        Some(lane)
    }

    pub fn give_back(&self, lane: usize) {
        // Release: pairs with `claim`.
        self.lanes[lane].is_taken.store(false, Release);
    }

    fn is_spent(&self, lane: usize) -> bool {
        self.epoch(lane) > LAST_EPOCH / 2
    }

    #[inline(always)]
    pub fn epoch(&self, lane: usize) -> u32 {
        self.lanes[lane % LANES].epoch.load(Relaxed)
    }

    /// Ends the lane's epoch, and returns the first one that a clock must not cover. The last epoch
    /// never ends, so it is covered with its future.
    #[inline(always)]
    pub fn advance(&self, lane: usize, releases: bool) -> u32 {
        let next = self.epoch(lane) + 1;
        let lane = &self.lanes[lane % LANES];
        lane.epoch.store(next.min(LAST_EPOCH), Relaxed);
        let is_inside = lane.is_inside.load(Relaxed);
        if releases || is_inside {
            lane.released.store(next + u32::from(is_inside), Relaxed);
        }
        next
    }

    pub fn set_parent(&self, lane: usize, parent: usize) {
        self.lanes[lane].parent.store(parent, Relaxed);
    }

    pub fn are_siblings(&self, lanes: [usize; 2]) -> bool {
        let [first, second] = lanes.map(|lane| self.lanes[lane % LANES].parent.load(Relaxed));
        first == second
    }

    pub fn finish(&self, lane: usize) {
        self.lanes[lane].finished.store(self.epoch(lane) + 1, Relaxed);
    }

    #[inline(always)]
    pub fn finished(&self, lane: usize) -> u32 {
        self.lanes[lane % LANES].finished.load(Relaxed)
    }

    #[inline(always)]
    pub fn is_inside(&self, lane: usize) -> bool {
        self.lanes[lane % LANES].is_inside.load(Relaxed)
    }

    /// The lane's thread goes into unknown code, which may release all that it has done and will do
    /// until it is back. A signal handler may call this whatever it interrupted.
    pub fn enter(&self, lane: usize) {
        let own = &self.lanes[lane % LANES];
        own.released.store(self.epoch(lane) + 1, Relaxed);
        if !own.is_inside.load(Relaxed) {
            self.open_relay();
            if own.is_inside.swap(true, Relaxed) {
                self.close_relay();
            }
        }
        // Release: a relaxed store in there may carry what an earlier fence released.
        fence(Release);
    }

    /// The thread is back, and may have acquired anything. Returns what `advance` does.
    pub fn leave(&self, lane: usize, known: &mut Clock) -> u32 {
        // Acquire: a relaxed load in there may count for a later fence.
        fence(Acquire);
        // Before the rest, so that a signal handler which cuts in counts itself anew.
        self.lanes[lane % LANES].is_inside.store(false, Relaxed);
        let next = self.advance(lane, true);
        self.close_relay();
        self.acquire_released(known);
        next
    }

    /// From now on something unseen may pass any release on to any acquire.
    pub fn open_relay(&self) {
        // Relaxed: as for `Lane::released`.
        self.inside.fetch_add(1, Relaxed);
    }

    pub fn close_relay(&self) {
        self.publish();
        // Release: whoever no longer counts this relay finds what it published.
        self.inside.fetch_sub(1, Release);
    }

    /// Lets every later acquire have all that has been released.
    pub fn publish(&self) {
        for (index, lane) in self.used() {
            let pairs = [(&self.published, &lane.released), (&self.current_when_published, &lane.epoch)];
            for (table, epoch) in pairs.map(|(table, epoch)| (&table[index], epoch.load(Relaxed))) {
                if table.load(Relaxed) < epoch {
                    table.fetch_max(epoch, Relaxed);
                }
            }
        }
        // AcqRel: publishes our entries, and passes on those of others that we found high enough.
        self.publications.fetch_add(1, AcqRel);
    }

    pub fn acquire_released(&self, clock: &mut Clock) {
        // Acquire: unknown code may call back with what it loaded, ordered by the dependency alone.
        fence(Acquire);
        self.used().for_each(|(index, lane)| clock.raise(index, lane.released.load(Relaxed)));
    }

    /// What any acquire may get from unknown code. `seen` counts the publications that `clock` has.
    #[inline(always)]
    pub fn acquire_unknown(&self, clock: &mut Clock, seen: &mut u64) {
        // Acquire: pairs with `close_relay`.
        if self.inside.load(Acquire) != 0 {
            return self.acquire_released(clock);
        }
        // Acquire: pairs with `publish`.
        let publications = self.publications.load(Acquire);
        if core::mem::replace(seen, publications) != publications {
            self.used().for_each(|(index, _)| clock.raise(index, self.published[index].load(Relaxed)));
        }
    }

    pub fn has_released(&self, lane: usize, epoch: u32) -> bool {
        epoch < self.lanes[lane % LANES].released.load(Relaxed)
    }

    /// Whether unknown code may have run anywhere since that epoch began.
    pub fn has_run_unknown_since(&self, lane: usize, epoch: u32) -> bool {
        // Acquire: pairs with `close_relay`.
        self.inside.load(Acquire) != 0 || epoch <= self.current_when_published[lane % LANES].load(Relaxed)
    }

    /// For the only thread after a fork, which comes after all that the others did.
    pub fn inherit_all(&self, own: Option<usize>) {
        for (index, lane) in self.used().filter(|&(index, _)| Some(index) != own) {
            if lane.is_inside.swap(false, Relaxed) {
                self.inside.fetch_sub(1, Relaxed);
            }
            self.advance(index, true);
            self.give_back(index);
        }
    }
}
