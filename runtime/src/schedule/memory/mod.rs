//! Stale reads: which older stores a load may return under C++20's rules.
//!
//! **Guarantee.** No execution that C++20 forbids comes out. The order of execution serves as both the
//! modification order and the order of `SeqCst` operations, so only a stale read points back in time.
//!
//! 1. A read-modify-write and a failed compare-exchange read the newest store.
//! 2. A load does not miss a store that happens before it, nor one that a read before it has returned.
//! 3. If the load is `SeqCst`, or a `SeqCst` fence happens before it, it does not miss a store that had entered
//!    the order of `SeqCst` by then. A store enters when a `SeqCst` operation makes or reads it, or when it
//!    or a read of it happens before a `SeqCst` fence.
//! 4. A load acquires what the store that it returns has released.
//!
//! Whatever is not known is made up for by a *flush*, after which all threads see all earlier stores. That
//! only takes choices away.
//!
//! **Out of reach** are executions in which a load returns a store that runs later (load buffering), and those
//! in which the two orders differ from that of execution.

mod history;
#[cfg(test)]
mod tests;
mod view;

use self::history::{Histories, Store};
pub use self::history::{Location, RaceClock};
use self::view::View;
use crate::data::arena::Arena;
use crate::wire::Order;

/// A store has reached every thread after so many atomic operations.
const LONGEST_DELAY: u32 = 4096;

/// What one thread has seen. Zeros are the first thread.
#[derive(Clone, Copy, Default)]
pub struct ThreadViews {
    number: usize,
    current: View,
    /// What an acquire fence would add.
    unacquired: View,
    /// What the last release fence released.
    fenced: View,
}

/// A part of the rules, which the property test takes out to show that it would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    SeqCstLoadsFollowTheOrder,
    SeqCstLoadsFollowFences,
    WritesAreSeen,
    ReadsAreSeen,
    SeqCstWritesEnter,
    SeqCstReadsEnter,
    FencesPassViewsOn,
    LoadsAcquire,
    FencesAcquire,
    FencesRelease,
    ReleaseSequencesContinue,
}

/// Zeros are a memory with no history and no room for one.
pub struct Memory {
    /// Counts operations. It is the time in all views.
    serial: u32,
    flushed_at: u32,
    flushes: u32,
    /// All that happens before any `SeqCst` fence so far.
    fence_view: View,
    histories: Histories,
    #[cfg(test)]
    dropped_rule: Option<Rule>,
}

impl Memory {
    pub fn start(&mut self, arena: &'static Arena) -> &mut Self {
        self.histories.start(arena);
        self
    }

    #[inline(always)]
    fn holds(&self, _rule: Rule) -> bool {
        #[cfg(test)]
        return self.dropped_rule != Some(_rule);
        #[cfg(not(test))]
        true
    }

    pub fn serial(&self) -> u32 {
        self.serial
    }

    pub fn flushes(&self) -> u32 {
        self.flushes
    }

    /// Returns whether any operation has run since the last one.
    pub fn flush(&mut self) -> bool {
        self.flushes = self.flushes.wrapping_add(1);
        core::mem::replace(&mut self.flushed_at, self.serial) != self.serial
    }

    /// A plain write or an allocation starts the history of these bytes anew.
    #[inline]
    pub fn forget(&mut self, address: usize, size: usize) {
        self.histories.forget(address, size);
    }

    fn tick(&mut self, thread: &mut ThreadViews) {
        self.serial += 1;
        thread.current.advance(thread.number, self.serial);
    }

    /// The stores to the location, newest first. There are none if memory has run out.
    fn stores(&mut self, location: Location) -> &mut [&'static mut Store] {
        // A write that we did not see may have released anything.
        if !self.histories.is_up_to_date(location) {
            self.flush();
        }
        self.histories.stores(location)
    }

    /// How many of the newest stores a load may miss.
    pub fn most_missed(&mut self, thread: &ThreadViews, location: Location, order: Order) -> u32 {
        self.stores(location);
        let (mut view, is_seq_cst) = (thread.current, order.base() == Order::SEQ_CST);
        if is_seq_cst && self.holds(Rule::SeqCstLoadsFollowTheOrder) {
            view.note_seq_cst_fence(self.serial);
        }
        if is_seq_cst && self.holds(Rule::SeqCstLoadsFollowFences) {
            view.join(&self.fence_view);
        }
        let visible_until = self.flushed_at.max(self.serial.saturating_sub(LONGEST_DELAY));
        let stores = self.stores(location);
        let may_be_missed = |store: &&&mut Store| store.serial > visible_until && !view.has_seen(&store.seen);
        stores.iter().take(stores.len().saturating_sub(1)).take_while(may_be_missed).count() as u32
    }

    /// The value and the vector clock of the store before the newest `missed`.
    pub fn older_store(&mut self, location: Location, missed: u32) -> Option<(u128, RaceClock)> {
        self.stores(location).get(missed as usize).map(|store| (store.value, store.race_clock))
    }

    /// Returns the serial of the store that it reads.
    pub fn load(&mut self, thread: &mut ThreadViews, location: Location, missed: u32, order: Order) -> u32 {
        self.stores(location);
        self.tick(thread);
        let [is_seen, enters, acquires] =
            [Rule::ReadsAreSeen, Rule::SeqCstReadsEnter, Rule::LoadsAcquire].map(|rule| self.holds(rule));
        let serial = self.serial;
        let Some(store) = self.stores(location).get_mut(missed as usize) else { return 0 };
        if is_seen {
            store.seen.by_thread(thread.number, serial);
        }
        if order.base() == Order::SEQ_CST && enters {
            store.seen.by_seq_cst(serial);
        }
        if order.acquires() && acquires { &mut thread.current } else { &mut thread.unacquired }
            .join(&store.released);
        store.serial
    }

    /// Writes `value` over the location's. One that `reads` returns the serial of the store before it.
    /// Without the `replaced` clock of that store, no load can return it any more.
    pub fn store(
        &mut self,
        thread: &mut ThreadViews,
        location: Location,
        value: u128,
        order: Order,
        reads: bool,
        replaced: Option<RaceClock>,
    ) -> u32 {
        let read_from = if reads { self.load(thread, location, 0, order) } else { 0 };
        let continues = reads && self.holds(Rule::ReleaseSequencesContinue);
        let mut store = Store::new(value);
        if let Some(last) = self.stores(location).first_mut() {
            last.race_clock = replaced.unwrap_or_default();
            if continues {
                store.released = last.released;
            }
        }
        self.tick(thread);
        store.serial = self.serial;
        store.released.join(if order.releases() { &thread.current } else { &thread.fenced });
        if self.holds(Rule::WritesAreSeen) {
            store.seen.by_thread(thread.number, self.serial);
        }
        if order.base() == Order::SEQ_CST && self.holds(Rule::SeqCstWritesEnter) {
            store.seen.by_seq_cst(self.serial);
        }
        if self.histories.push(location, store).is_none() || replaced.is_none() {
            self.flush();
        }
        read_from
    }

    pub fn fence(&mut self, thread: &mut ThreadViews, order: Order) {
        self.tick(thread);
        if order.acquires() && self.holds(Rule::FencesAcquire) {
            let unacquired = thread.unacquired;
            thread.current.join(&unacquired);
        }
        if order.base() == Order::SEQ_CST {
            thread.current.note_seq_cst_fence(self.serial);
            if self.holds(Rule::FencesPassViewsOn) {
                thread.current.join(&self.fence_view);
                self.fence_view = thread.current;
            }
        }
        if order.releases() && self.holds(Rule::FencesRelease) {
            thread.fenced = thread.current;
        }
    }

    /// The views of a new thread.
    pub fn spawn(&mut self, parent: &mut ThreadViews, number: usize) -> ThreadViews {
        self.tick(parent);
        ThreadViews { number, current: parent.current, ..ThreadViews::default() }
    }

    pub fn join(&mut self, thread: &mut ThreadViews, ended: &ThreadViews) {
        thread.current.join(&ended.current);
    }
}
