//! Atomic operations. The compilers replace them with these calls, so the hooks perform them.
//!
//! A store is performed as `Release` unless it asks for `SeqCst`, and all else as `SeqCst`. That is at
//! least what the program asked for, and on x86-64 it costs no more.

use core::sync::atomic::Ordering::{AcqRel, Release, SeqCst};
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, fence};

use crate::detect::order;
use crate::detect::watch::table;
use crate::dispatch;
use crate::platform;
use crate::state::access::{Atomic, Pending};
use crate::state::thread;
use crate::wire::{Operation, Order};

/// Every method needs `place` to be valid and aligned, as the program's own operation does.
trait Word: Copy + Eq + Into<u128> {
    fn truncate(value: u128) -> Self;
    fn low_bits(self) -> u64;
    unsafe fn load(place: *mut Self) -> Self;
    unsafe fn store(place: *mut Self, value: Self, order: Order);
    unsafe fn swap(place: *mut Self, value: Self) -> Self;
    unsafe fn add(place: *mut Self, value: Self) -> Self;
    unsafe fn compare_exchange(place: *mut Self, expected: Self, new: Self) -> Self;

    #[inline(always)]
    unsafe fn update(place: *mut Self, change: impl Fn(Self) -> Self) -> Self {
        // SAFETY: by the contract.
        unsafe {
            let mut seen = Self::load(place);
            loop {
                match Self::compare_exchange(place, seen, change(seen)) {
                    found if found == seen => return found,
                    found => seen = found,
                }
            }
        }
    }
}

macro_rules! native_words {
    ($($word:ident $atomic:ident)*) => {$(
        impl Word for $word {
            fn truncate(value: u128) -> Self {
                value as Self
            }
            fn low_bits(self) -> u64 {
                self.into()
            }

            unsafe fn load(place: *mut Self) -> Self {
                // SAFETY: by the contract.
                unsafe { $atomic::from_ptr(place) }.load(SeqCst)
            }

            unsafe fn store(place: *mut Self, value: Self, order: Order) {
                // SAFETY: by the contract.
                let atomic = unsafe { $atomic::from_ptr(place) };
                if order.base() == Order::SEQ_CST { atomic.store(value, SeqCst) } else { atomic.store(value, Release) }
            }

            unsafe fn swap(place: *mut Self, value: Self) -> Self {
                // SAFETY: by the contract.
                unsafe { $atomic::from_ptr(place) }.swap(value, SeqCst)
            }

            unsafe fn add(place: *mut Self, value: Self) -> Self {
                // SAFETY: by the contract.
                unsafe { $atomic::from_ptr(place) }.fetch_add(value, SeqCst)
            }

            unsafe fn compare_exchange(place: *mut Self, expected: Self, new: Self) -> Self {
                // SAFETY: by the contract.
                let (Ok(found) | Err(found)) = unsafe { $atomic::from_ptr(place) }.compare_exchange(expected, new, SeqCst, SeqCst);
                found
            }
        }
    )*};
}

native_words!(u8 AtomicU8 u16 AtomicU16 u32 AtomicU32 u64 AtomicU64);

impl Word for u128 {
    fn truncate(value: u128) -> Self {
        value
    }
    fn low_bits(self) -> u64 {
        self as u64
    }

    unsafe fn load(place: *mut Self) -> Self {
        // SAFETY: by the contract.
        unsafe { platform::load_128(place) }
    }

    unsafe fn store(place: *mut Self, value: Self, _: Order) {
        // SAFETY: by the contract.
        unsafe { Self::swap(place, value) };
    }

    unsafe fn swap(place: *mut Self, value: Self) -> Self {
        // SAFETY: by the contract.
        unsafe { Self::update(place, |_| value) }
    }

    unsafe fn add(place: *mut Self, value: Self) -> Self {
        // SAFETY: by the contract.
        unsafe { Self::update(place, |old| old.wrapping_add(value)) }
    }

    unsafe fn compare_exchange(place: *mut Self, expected: Self, new: Self) -> Self {
        // SAFETY: by the contract.
        unsafe { platform::compare_exchange_128(place, expected, new) }
    }
}

/// An operation on `place`. `run` performs it and returns the value that it found.
struct Call<'a, T, const OPERATION: u32> {
    place: *mut T,
    order: Order,
    /// For a compare-exchange: the value that it needs, and its order if it finds another.
    condition: (T, Order),
    run: &'a dyn Fn() -> T,
    found: T,
    /// The scheduler has chosen what it finds, and it writes nothing.
    is_settled: bool,
}

impl<T: Word, const OPERATION: u32> Call<'_, T, OPERATION> {
    const IS_CONDITIONAL: bool = OPERATION == Operation::COMPARE_EXCHANGE.0;

    #[inline(always)]
    fn atomic(&self) -> Atomic {
        Atomic { operation: Operation(OPERATION), order: self.order }
    }

    #[inline(always)]
    fn given(&self, found: impl FnOnce() -> T) -> Atomic {
        let (expected, order) = self.condition;
        match Self::IS_CONDITIONAL && (self.is_settled || found() != expected) {
            true => Atomic { operation: Operation::FAILED_COMPARE_EXCHANGE, order },
            false => self.atomic(),
        }
    }
}

impl<T: Word, const OPERATION: u32> Pending for Call<'_, T, OPERATION> {
    #[inline(always)]
    fn forecast(&self) -> Atomic {
        // SAFETY: the program is about to use the place atomically.
        self.given(|| unsafe { T::load(self.place) })
    }

    fn expected(&self) -> u64 {
        self.condition.0.low_bits()
    }

    #[inline(always)]
    fn intent(&self) -> (Atomic, Order) {
        (self.atomic(), self.condition.1)
    }

    #[inline(always)]
    fn try_read(&mut self) -> Option<Atomic> {
        if self.atomic().writes() && !Self::IS_CONDITIONAL {
            return None;
        }
        if !self.is_settled {
            // SAFETY: the program is about to use the place atomically.
            self.found = unsafe { T::load(self.place) };
        }
        Some(self.given(|| self.found)).filter(|atomic| !atomic.writes())
    }

    fn peek(&self) -> u128 {
        // SAFETY: the program is about to use the place atomically, or has just done so.
        unsafe { T::load(self.place) }.into()
    }

    fn load_instead(&mut self, value: u128) {
        (self.found, self.is_settled) = (T::truncate(value), true);
    }

    fn fail_spuriously(&mut self) {
        self.load_instead(self.peek());
    }

    #[inline(always)]
    fn perform(&mut self) -> Atomic {
        if !self.is_settled {
            self.found = (self.run)();
        }
        self.given(|| self.found)
    }

    #[inline(always)]
    fn found(&self) -> u64 {
        self.found.low_bits()
    }
}

/// Returns the value that the operation found, and whether the scheduler has kept it from writing.
#[inline(always)]
fn call_with_outcome<T: Word, const OPERATION: u32>(
    place: *mut T,
    order: Order,
    condition: (T, Order),
    run: impl Fn() -> T,
) -> (T, bool) {
    let (local, address) = (thread::local(), place as usize);
    if local.has_fast_atomics.get() && !table::scalar_may_be_watched(address) {
        return (run(), false);
    }
    let mut call =
        Call::<T, OPERATION> { place, order, condition, run: &run, found: T::truncate(0), is_settled: false };
    match local.has_lean_atomics.get() && size_of::<T>() <= size_of::<usize>() {
        true => dispatch::lean_atomic::<T, _>(address, &mut call, platform::caller()),
        false => dispatch::atomic(address, size_of::<T>(), &mut call, platform::caller()),
    }
    (call.found, call.is_settled)
}

#[inline(always)]
fn call<T: Word, const OPERATION: u32>(place: *mut T, order: Order, run: impl Fn() -> T) -> T {
    call_with_outcome::<T, OPERATION>(place, order, (T::truncate(0), Order::RELAXED), run).0
}

/// What a weak compare-exchange returns, in two registers.
#[repr(C)]
struct Exchange {
    found: u64,
    has_succeeded: u64,
}

/// Narrow values arrive in a whole register, whose upper bits the compilers do not agree on.
macro_rules! atomic_hooks {
    ($($bits:literal $word:ident $signed:ident $register:ident;)*) => {$(
        atomic_hooks!(@hook $bits "load" |place: *mut $word, order: Order| -> $word {
            call::<_, { Operation::LOAD.0 }>(place, order, || Word::load(place))
        });
        atomic_hooks!(@hook $bits "store" |place: *mut $word, value: $register, order: Order| -> () {
            call::<_, { Operation::STORE.0 }>(place, order, || {
                Word::store(place, value as $word, order);
                0
            });
        });
        atomic_hooks!(@modify $bits $word $register |place, value|
            "exchange" Word::swap(place, value),
            "fetch_add" Word::add(place, value),
            "fetch_sub" Word::add(place, value.wrapping_neg()),
            "fetch_and" Word::update(place, |old| old & value),
            "fetch_or" Word::update(place, |old| old | value),
            "fetch_xor" Word::update(place, |old| old ^ value),
            "fetch_nand" Word::update(place, |old| !(old & value)),
            "fetch_max" Word::update(place, |old| (old as $signed).max(value as $signed) as $word),
            "fetch_min" Word::update(place, |old| (old as $signed).min(value as $signed) as $word),
            "fetch_umax" Word::update(place, |old| old.max(value)),
            "fetch_umin" Word::update(place, |old| old.min(value))
        );
        atomic_hooks!(@hook $bits "compare_exchange_val"
            |place: *mut $word, expected: $register, new: $register, order: Order, failure: Order| -> $word {
                compare_exchange(place, expected as $word, new as $word, order, failure).0
            }
        );
        atomic_hooks!(@hook $bits "compare_exchange_weak_val"
            |place: *mut $word, expected: $register, new: $register, order: Order, failure: Order| -> Exchange {
                let (found, has_succeeded) = compare_exchange(place, expected as $word, new as $word, order.weak(), failure);
                Exchange { found: found.low_bits(), has_succeeded: has_succeeded.into() }
            }
        );
        atomic_hooks!(@in_place $bits $word $register "compare_exchange_strong" false "compare_exchange_weak" true);
    )*};
    (@modify $bits:literal $word:ident $register:ident |$place:ident, $value:ident| $($name:literal $run:expr),*) => {$(
        atomic_hooks!(@hook $bits $name |$place: *mut $word, $value: $register, order: Order| -> $word {
            let $value = $value as $word;
            call::<_, { Operation::READ_MODIFY_WRITE.0 }>($place, order, || $run)
        });
    )*};
    (@in_place $bits:literal $word:ident $register:ident $($name:literal $is_weak:literal)*) => {$(
        atomic_hooks!(@hook $bits $name
            |place: *mut $word, expected: *mut $word, new: $register, order: Order, failure: Order| -> i32 {
                let (wanted, order) = (expected.read_unaligned(), if $is_weak { order.weak() } else { order });
                let (found, has_succeeded) = compare_exchange(place, wanted, new as $word, order, failure);
                if !has_succeeded {
                    expected.write_unaligned(found);
                }
                has_succeeded.into()
            }
        );
    )*};
    (@hook $bits:literal $name:literal |$($argument:ident: $type:ty),*| -> $result:ty $body:block) => {
        const _: () = {
            #[unsafe(export_name = concat!("__tsan_atomic", $bits, "_", $name))]
            unsafe extern "C" fn hook($($argument: $type),*) -> $result {
                // SAFETY: the program's own operation, on the places that it gave.
                unsafe { $body }
            }
        };
    };
}

/// Returns what it found, and whether it has written.
#[inline(always)]
unsafe fn compare_exchange<T: Word>(
    place: *mut T,
    expected: T,
    new: T,
    order: Order,
    failure: Order,
) -> (T, bool) {
    // SAFETY: the program's own operation.
    let run = || unsafe { T::compare_exchange(place, expected, new) };
    let (found, is_spurious_failure) =
        call_with_outcome::<T, { Operation::COMPARE_EXCHANGE.0 }>(place, order, (expected, failure), run);
    (found, found == expected && !is_spurious_failure)
}

atomic_hooks! {
    8 u8 i8 u32;
    16 u16 i16 u32;
    32 u32 i32 u32;
    64 u64 i64 u64;
    128 u128 i128 u128;
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_thread_fence(order: Order) {
    if order.base() == Order::SEQ_CST {
        fence(SeqCst);
    }
    // AcqRel: the program's own fence. The clocks are read after its acquire, and written before its release.
    fence(AcqRel);
    if order::is_on() {
        dispatch::fence(order, platform::caller());
        fence(AcqRel);
    }
}

/// The call itself keeps the compiler from moving accesses.
#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_signal_fence(order: Order) {
    if order::is_on() {
        dispatch::compiler_fence(order);
    }
}
