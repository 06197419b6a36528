//! The last stores to each atomic variable.

use core::mem::MaybeUninit;

use super::view::{FirstSeen, View};
use crate::data::arena::Arena;
use crate::data::hash;

const KEPT_STORES: usize = 6;
/// No atomic variable crosses one, so all that can overlap share a chain.
const GRANULE: usize = 16;
const CHAINS: usize = 2048;

/// The race detector's vector clock of a store, for a load that returns it after it has been overwritten.
pub type RaceClock = [u32; 32];

/// An atomic variable, with what memory holds now.
#[derive(Clone, Copy)]
pub struct Location {
    pub address: usize,
    pub size: usize,
    pub value: u128,
}

pub struct Store {
    pub value: u128,
    /// 0 for the value that the variable had before its first atomic store.
    pub serial: u32,
    pub seen: FirstSeen,
    pub released: View,
    pub race_clock: RaceClock,
}

impl Store {
    pub fn new(value: u128) -> Self {
        Self { value, serial: 0, seen: FirstSeen::default(), released: View::default(), race_clock: [0; _] }
    }
}

/// Zeros are a variable with no store.
struct History {
    next: Option<&'static mut History>,
    address: usize,
    size: usize,
    /// So many of `stores` are in use, newest first, and so many have memory.
    length: usize,
    capacity: usize,
    stores: [MaybeUninit<&'static mut Store>; KEPT_STORES],
}

impl History {
    fn overlaps(&self, address: usize, size: usize) -> bool {
        self.address.wrapping_sub(address) < size || address.wrapping_sub(self.address) < self.size
    }

    fn stores(&mut self) -> &mut [&'static mut Store] {
        // SAFETY: the first `capacity` are written, and `length` is no greater.
        unsafe { core::slice::from_raw_parts_mut(self.stores.as_mut_ptr().cast(), self.length) }
    }

    fn push(&mut self, store: Store, arena: &Arena) -> Option<()> {
        if self.length == self.capacity && self.capacity < KEPT_STORES {
            // SAFETY: zeros are integers.
            self.stores[self.capacity].write(unsafe { arena.make() }?);
            self.capacity += 1;
        }
        self.length = (self.length + 1).min(self.capacity);
        self.stores().rotate_right(1);
        *self.stores()[0] = store;
        Some(())
    }
}

/// Zeros are an empty table.
pub struct Histories {
    arena: Option<&'static Arena>,
    chains: [Option<&'static mut History>; CHAINS],
}

fn chain_of(address: usize) -> usize {
    hash::short(address / GRANULE, CHAINS.ilog2())
}

impl Histories {
    pub fn start(&mut self, arena: &'static Arena) {
        self.arena = Some(arena);
    }

    fn each_in_chain(&mut self, chain: usize, mut visit: impl FnMut(&mut History)) {
        let mut next = self.chains[chain].as_deref_mut();
        while let Some(history) = next {
            visit(history);
            next = history.next.as_deref_mut();
        }
    }

    #[inline]
    pub fn forget(&mut self, address: usize, size: usize) {
        let granules = (address % GRANULE).saturating_add(size).div_ceil(GRANULE);
        for index in 0..granules.min(CHAINS) {
            let chain = if granules < CHAINS { chain_of(address + index * GRANULE) } else { index };
            self.each_in_chain(chain, |history| {
                if history.overlaps(address, size) {
                    history.length = 0;
                }
            });
        }
    }

    /// Drops what is known of the location if it has been written unseen, or with another size.
    pub fn is_up_to_date(&mut self, location: Location) -> bool {
        let (Location { address, size, value }, mut is_up_to_date) = (location, true);
        self.each_in_chain(chain_of(address), |history| {
            let is_same = (history.address, history.size) == (address, size);
            let is_overlapping = history.overlaps(address, size);
            if history
                .stores()
                .first()
                .is_some_and(|newest| is_overlapping && (!is_same || newest.value != value))
            {
                (history.length, is_up_to_date) = (0, false);
            }
        });
        is_up_to_date
    }

    fn find_or_make(&mut self, location: Location) -> Option<(&mut History, &Arena)> {
        let (place, arena) = ((location.address, location.size), self.arena?);
        let mut link = &mut self.chains[chain_of(location.address)];
        // A history that has been dropped is taken over, or the chains would grow with every allocation.
        let (mut search, mut is_known) = (link.as_deref(), false);
        while let Some(history) = search {
            (search, is_known) =
                (history.next.as_deref(), is_known || (history.address, history.size) == place);
        }
        let is_wanted = |history: &History| {
            if is_known { (history.address, history.size) == place } else { history.length == 0 }
        };
        while link.as_deref().is_some_and(|history| !is_wanted(history)) {
            link = &mut link.as_mut()?.next;
        }
        if link.is_none() {
            // SAFETY: zeros are integers and `None`.
            *link = Some(unsafe { arena.make() }?);
        }
        let history = link.as_deref_mut()?;
        (history.address, history.size) = place;
        if history.length == 0 {
            history.push(Store::new(location.value), arena)?;
        }
        Some((history, arena))
    }

    /// Newest first. It is empty only if memory has run out.
    pub fn stores(&mut self, location: Location) -> &mut [&'static mut Store] {
        self.find_or_make(location).map_or(&mut [], |(history, _)| history.stores())
    }

    pub fn push(&mut self, location: Location, store: Store) -> Option<()> {
        let (history, arena) = self.find_or_make(location)?;
        history.push(store, arena)
    }
}
