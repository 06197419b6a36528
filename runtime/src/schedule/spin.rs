//! Guesses that a thread is spinning: its steps keep finding what they found before, and it writes nothing new.

use crate::data::hash;

/// A thread that has given way and goes on spinning gives way again after about so many steps.
pub const SHORT_SPIN: u32 = 8;

/// A long loop that keeps coming to new memory is at work. Zeros are an empty set.
pub struct UsedAddresses([u16; 2048]);

impl UsedAddresses {
    /// It forgets, so an old address may seem new.
    #[inline(always)]
    pub fn is_new(&mut self, address: usize) -> bool {
        let hash = hash::short(address, 27);
        core::mem::replace(&mut self.0[hash >> 16], hash as u16) != hash as u16
    }
}

/// Zeros are a thread that has not spun.
pub struct Spin {
    /// Steps in a row that found nothing new.
    repeats: u32,
    /// What `repeats` was when the thread last gave way, or 0.
    gave_way_at: u32,
    times_given_way: u32,
    /// Since the thread last gave way. A loop that counts its tries is no repeat, but it yields.
    yields: u32,
    /// The address of the thread's last step.
    last_address: usize,
    /// Hashes of a site, an address and the value that was found there.
    found: [u32; 128],
}

impl Spin {
    /// Whether this site found the same value at this address the last time.
    pub fn is_repeat(&mut self, site: u32, address: usize, value: u64) -> bool {
        self.last_address = address;
        let place = address.rotate_left(32) ^ site as usize;
        let finding = hash::short(hash::short(place, 64) ^ value as usize, 32) as u32;
        core::mem::replace(&mut self.found[hash::short(place, 7)], finding) == finding
    }

    /// A loop that keeps moving another atomic into the same local variable is at work.
    #[inline(always)]
    pub fn is_renewed_by(&self, address: usize, size: usize) -> bool {
        self.last_address.wrapping_sub(address) < size
    }

    pub fn note_repeat(&mut self) {
        self.repeats = self.repeats.saturating_add(1);
    }

    pub fn note_progress(&mut self) {
        (self.repeats, self.gave_way_at) = (0, 0);
    }

    pub fn note_yield(&mut self) {
        self.yields = self.yields.saturating_add(1);
    }

    pub fn is_spinning(&self) -> bool {
        self.repeats >= SHORT_SPIN
    }

    /// A high `limit` lets a thread go through its back-off and on to sleep while the one it waits for is ready.
    pub fn must_give_way(&mut self, limit: u32) -> bool {
        // The length varies, or a loop that takes and drops a lock might always be stopped while it holds it.
        let jitter = hash::short(self.times_given_way as usize, 3) as u32;
        let allowed = if self.gave_way_at == 0 { limit } else { SHORT_SPIN };
        let must = self.repeats - self.gave_way_at >= allowed + jitter || self.yields * SHORT_SPIN >= limit;
        if must {
            (self.gave_way_at, self.yields) = (self.repeats, 0);
            self.times_given_way = self.times_given_way.wrapping_add(1);
        }
        must
    }
}
