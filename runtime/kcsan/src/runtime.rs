//! The runtime's entry points, or stand-ins that do nothing.

use core::ffi::c_int;

macro_rules! entry_points {
    ($($name:ident = $symbol:ident($($argument:ident: $type:ty),*) -> $result:ty = $absent:expr;)*) => {$(
        #[cfg(kcsan)]
        #[inline(always)]
        pub(crate) fn $name($($argument: $type),*) -> $result {
            extern "C" {
                fn $symbol($($argument: $type),*) -> $result;
            }
            // SAFETY: `cargo kcsan` sets the cfg and links these. Callers take addresses from references.
            let result = unsafe { $symbol($($argument),*) };
            // A tail call would leave the caller out of the report.
            core::hint::black_box(());
            result
        }

        #[cfg(not(kcsan))]
        #[inline(always)]
        pub(crate) fn $name($(_: $type),*) -> $result {
            $absent
        }
    )*};
}

entry_points! {
    disable = __kcsan_disable_current() -> () = ();
    enable = __kcsan_enable_current() -> () = ();
    begin_atomic = __kcsan_nestable_atomic_begin() -> () = ();
    end_atomic = __kcsan_nestable_atomic_end() -> () = ();
    begin_flat_atomic = __kcsan_flat_atomic_begin() -> () = ();
    end_flat_atomic = __kcsan_flat_atomic_end() -> () = ();
    atomic_next = __kcsan_atomic_next(count: c_int) -> () = ();
    data_racy = __kcsan_data_racy(start: *const u8, size: usize) -> () = ();
    assert_writer = __kcsan_assert_exclusive_writer(start: *const u8, size: usize) -> () = ();
    assert_access = __kcsan_assert_exclusive_access(start: *const u8, size: usize) -> () = ();
    assert_bits = __kcsan_assert_exclusive_bits(start: *const u8, size: usize, mask: u64) -> () = ();
    begin_scoped = __kcsan_begin_scoped(start: *const u8, size: usize, no_reads: c_int) -> usize = 0;
    end_scoped = __kcsan_end_scoped(token: usize) -> () = ();
    control = __kcsan_control(command: *const u8, length: usize) -> c_int = 0;
    counter = __kcsan_counter(name: *const u8, length: usize, value: *mut u64) -> c_int = 1;
}
