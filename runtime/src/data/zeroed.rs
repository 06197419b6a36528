//! Statics that start as zero bytes, so that large tables cost nothing until they are touched.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ops::Deref;

#[repr(transparent)]
pub struct Zeroed<T>(UnsafeCell<MaybeUninit<T>>);

// SAFETY: the caller of `new` guarantees that threads share the value safely.
unsafe impl<T> Sync for Zeroed<T> {}

impl<T> Zeroed<T> {
    /// # Safety
    /// Zero bytes are a valid `T`, and only one thread at a time uses the parts that are not atomic.
    pub const unsafe fn new() -> Self {
        Self(UnsafeCell::new(MaybeUninit::zeroed()))
    }
}

impl<T> Deref for Zeroed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: zero is valid by the contract of `new`, and no `&mut T` is ever made.
        unsafe { (*self.0.get()).assume_init_ref() }
    }
}
