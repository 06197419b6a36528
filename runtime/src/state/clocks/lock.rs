//! A lock that counts the changes made under it, and that nobody waits for without a bound.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::atomic::AtomicU64;
use super::hint;
use crate::platform;

const HELD: u64 = 1;
/// A wait has timed out, as when the holder is lost in a fork or stopped by a signal handler. Later callers
/// fail at once.
const STUCK: u64 = 2;
const CHANGE: u64 = 4;

const SPINS: u32 = 100;
const YIELDS: u32 = 20;
const SLEEPS: u32 = 2000;

/// Zeros are an open lock.
#[cfg_attr(test, derive(Default))]
pub struct Lock(AtomicU64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Version(u64);

impl Lock {
    /// It equals the result of an `unlock` only while nothing has changed since.
    #[inline(always)]
    pub fn version(&self) -> Version {
        // SeqCst: the caller has just read an atomic of the program, as SeqCst too. If it read what a
        // holder wrote, this sees that holder's `lock` or something later.
        Version(self.0.load(SeqCst))
    }

    #[inline(always)]
    pub fn lock(&self) -> Option<Version> {
        for attempt in 0..SPINS + YIELDS + SLEEPS {
            // Relaxed: only a hint, which the exchange checks.
            let state = self.0.load(Relaxed);
            // Acquire: pairs with `unlock`.
            if state & HELD == 0 && self.0.compare_exchange(state, state | HELD, Acquire, Relaxed).is_ok() {
                return Some(Version(state));
            }
            match attempt {
                _ if state & STUCK != 0 => return None,
                ..SPINS => hint::spin_loop(),
                _ if attempt < SPINS + YIELDS => platform::yield_processor(),
                _ => platform::sleep(50_000),
            }
        }
        // Relaxed: it publishes nothing, and `unlock` wipes it.
        _ = self.0.fetch_update(Relaxed, Relaxed, |state| (state & HELD != 0).then_some(state | STUCK));
        None
    }

    #[inline(always)]
    pub fn unlock(&self, found: Version, changed: bool) -> Version {
        let version = found.0 + if changed { CHANGE } else { 0 };
        // Release: pairs with `lock`.
        self.0.store(version, Release);
        Version(version)
    }
}
