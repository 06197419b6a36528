//! Learns which sites touch an address that another thread touches too. Preempting anywhere else changes nothing.

use core::sync::atomic::Ordering::Relaxed;

use crate::data::hash;
use crate::platform;
use crate::state::access::Access;
use crate::state::stack;
use crate::wire::schedule::{SiteRecord, SiteTable};
use crate::wire::{Kind, Plain, tag};

const MOST_ADDRESSES: usize = 1024;
/// In a debug build all atomic operations are made in a few functions of core, so the callers count too.
const CALLERS: usize = 8;

/// A site, as the scheduler knows it.
#[derive(Clone, Copy)]
pub struct Site {
    pub key: u32,
    pub is_preemptible: bool,
}

struct Address {
    address: usize,
    /// A hash of the writes so far.
    history: u32,
    first_thread: u16,
    is_shared: bool,
    is_written: bool,
    /// The places in the site table of those that have touched it while it was not contended.
    sites: [u16; 23],
    site_count: u16,
}

/// Zeros are an empty table. It is compact, because each page that a schedule touches costs a page fault.
pub struct Contention {
    count: usize,
    /// One more than a place in `addresses`, by hash.
    index: [u16; 2 * MOST_ADDRESSES],
    addresses: [Address; MOST_ADDRESSES],
}

/// It is made of distances within the executable, which neither the loader nor a longer string changes.
fn key_of(access: &Access) -> u32 {
    let origin = platform::runtime_code().start;
    let callers = stack::frames(access.caller.frame, stack::on_own_stack(access.local)).map(|(_, pc)| pc);
    let distances =
        [access.caller.pc].into_iter().chain(callers.take(CALLERS)).map(|pc| pc.wrapping_sub(origin));
    let in_executable = distances.filter(|distance| i32::try_from(distance.cast_signed()).is_ok());
    let hash =
        in_executable.fold(1, |hash: usize, distance| hash::short(hash.rotate_left(23) ^ distance, 64));
    (hash >> 32) as u32 & !SiteTable::FLAGS | (SiteTable::FLAGS + 1)
}

impl Contention {
    fn entry(&mut self, address: usize, thread: usize) -> &mut Address {
        if self.count == MOST_ADDRESSES {
            (self.count, self.index) = (0, [0; _]);
        }
        let mut place = hash::short(address, self.index.len().ilog2());
        while self
            .addresses
            .get(usize::from(self.index[place]).wrapping_sub(1))
            .is_some_and(|known| known.address != address)
        {
            place = (place + 1) % self.index.len();
        }
        if self.index[place] == 0 {
            let (first_thread, is_shared, is_written) = (thread as u16, false, false);
            self.addresses[self.count] = Address {
                address,
                history: 0,
                first_thread,
                is_shared,
                is_written,
                sites: [0; _],
                site_count: 0,
            };
            self.count += 1;
            self.index[place] = self.count as u16;
        }
        &mut self.addresses[usize::from(self.index[place]) - 1]
    }

    /// Notes that a thread has come to a step. The table of sites says why its entries are `Relaxed`.
    pub fn visit(&mut self, access: &Access, thread: usize) -> Site {
        let (key, table) = (key_of(access), &access.session.exchange.sites);
        let Some(index) = table.index_of(key) else { return Site { key, is_preemptible: true } };
        let flags = table.0[index].load(Relaxed);
        let entry = self.entry(access.span.address, thread);
        entry.is_shared |= usize::from(entry.first_thread) != thread;
        entry.is_written |= access.is(Kind::WRITE);
        if flags & SiteTable::CONTENDED == 0
            && !entry.sites[..entry.site_count.into()].contains(&(index as u16))
        {
            entry.site_count = (entry.site_count + 1).min(entry.sites.len() as u16);
            entry.sites[usize::from(entry.site_count) - 1] = index as u16;
        }
        if flags & SiteTable::LOGGED == 0 {
            let mut record = SiteRecord { index: index as u32, key, ..Plain::zeroed() };
            stack::capture(access.local, access.caller, &mut record.stack);
            access.session.append(tag::SCHEDULING_SITE, &[record.as_bytes()]);
            table.0[index].fetch_or(SiteTable::LOGGED, Relaxed);
        }
        if entry.is_shared && entry.is_written {
            for &site in &entry.sites[..core::mem::take(&mut entry.site_count).into()] {
                table.0[usize::from(site)].fetch_or(SiteTable::CONTENDED, Relaxed);
            }
        }
        Site { key, is_preemptible: flags & SiteTable::PREEMPTIBLE != 0 }
    }

    /// A hash of a step that has been taken, and of the writes that came before it at its address.
    pub fn note_taken(&mut self, address: usize, thread: usize, site: u32, writes: bool) -> u64 {
        let entry = self.entry(address, thread);
        let hash = hash::short((entry.history as usize) << 32 ^ site as usize ^ thread.rotate_left(20), 64);
        let hash = hash::short(hash ^ hash >> 29, 64) as u64;
        if writes {
            entry.history = (hash >> 32) as u32;
        }
        hash
    }
}
