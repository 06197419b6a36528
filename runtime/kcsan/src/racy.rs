//! A variable or field on which all races are intended.

use core::cell::UnsafeCell;

use crate::{data_race, runtime};

/// An [`UnsafeCell`] whose races are never reported.
///
/// ```
/// static HITS: kcsan::DataRacy<u64> = kcsan::DataRacy::new(0);
/// unsafe { HITS.write(HITS.read() + 1) };
/// assert_eq!(unsafe { *HITS.get() }, 1);
/// ```
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct DataRacy<T>(UnsafeCell<T>);

// SAFETY: every access through a shared reference is `unsafe`, and at most moves a `T` between threads.
unsafe impl<T: Send> Sync for DataRacy<T> {}

impl<T> DataRacy<T> {
    /// Wraps a value.
    #[inline(always)]
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    /// Unwraps the value.
    #[inline(always)]
    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }

    /// The value, when nothing else can reach it.
    #[inline(always)]
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    /// A pointer to the value. No race on these bytes is reported until they are freed, which on a
    /// stack is never, so prefer [`read`](Self::read) and [`write`](Self::write).
    #[inline(always)]
    pub fn get(&self) -> *mut T {
        runtime::data_racy(self.0.get().cast(), size_of::<T>());
        self.0.get()
    }
}

impl<T: Copy> DataRacy<T> {
    /// Reads the value.
    ///
    /// # Safety
    ///
    /// As for reading through [`UnsafeCell::get`]. To the language a race remains undefined behaviour.
    #[inline(always)]
    pub unsafe fn read(&self) -> T {
        // SAFETY: by the contract.
        data_race!(unsafe { *self.0.get() })
    }

    /// Writes the value.
    ///
    /// # Safety
    ///
    /// As for writing through [`UnsafeCell::get`]. To the language a race remains undefined behaviour.
    #[inline(always)]
    pub unsafe fn write(&self, value: T) {
        // SAFETY: by the contract.
        data_race!(unsafe { *self.0.get() = value });
    }
}
