//! Claims that no other thread touches a value just now.
//!
//! They cover the value's own bytes, and not what it points to.

use crate::guard::{Guard, Region};
use crate::runtime;

#[inline(always)]
fn start<T: ?Sized>(value: &T) -> *const u8 {
    value as *const T as *const u8
}

/// Reports another thread's write to `value`, atomic or not.
#[inline(always)]
pub fn assert_exclusive_writer<T: ?Sized>(value: &T) {
    runtime::assert_writer(start(value), size_of_val(value));
}

/// Reports another thread's read of `value` or write to it, atomic or not.
#[inline(always)]
pub fn assert_exclusive_access<T: ?Sized>(value: &T) {
    runtime::assert_access(start(value), size_of_val(value));
}

/// [`assert_exclusive_writer`] for as long as the guard lives.
#[inline(always)]
pub fn assert_exclusive_writer_scoped<T: ?Sized>(value: &T) -> Guard<'_> {
    Guard::ending(Region::Assertion(runtime::begin_scoped(start(value), size_of_val(value), 0)))
}

/// [`assert_exclusive_access`] for as long as the guard lives.
#[inline(always)]
pub fn assert_exclusive_access_scoped<T: ?Sized>(value: &T) -> Guard<'_> {
    Guard::ending(Region::Assertion(runtime::begin_scoped(start(value), size_of_val(value), 1)))
}

/// Reports another thread's change to the bits of `value` that are set in `mask`.
///
/// This thread's next access to `value` counts as marked. The value must have 1, 2, 4 or 8 bytes:
///
/// ```compile_fail,E0080
/// kcsan::assert_exclusive_bits(&[0u8; 3], 1);
/// ```
#[inline(always)]
pub fn assert_exclusive_bits<T>(value: &T, mask: u64) {
    const { assert!(matches!(size_of::<T>(), 1 | 2 | 4 | 8), "the value must have 1, 2, 4 or 8 bytes") };
    runtime::assert_bits(start(value), size_of::<T>(), mask);
}
