//! C adds under a lock, and Rust reads without it.

use std::cell::UnsafeCell;
use std::sync::Mutex;

extern "C" {
    fn counter_add(total: *mut u64, amount: u64);
}

#[derive(Default)]
pub struct Counter {
    lock: Mutex<()>,
    total: UnsafeCell<u64>,
}

// The bug: this promises more than `total` keeps.
unsafe impl Sync for Counter {}

impl Counter {
    pub fn add(&self, amount: u64) {
        let _guard = self.lock.lock().unwrap();
        unsafe { counter_add(self.total.get(), amount) }
    }

    pub fn total(&self) -> u64 {
        // The fix: take `self.lock` here too.
        unsafe { *self.total.get() }
    }
}
