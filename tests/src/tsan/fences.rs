//! Makes ThreadSanitizer honour fences, which it ignores: without this, every `Arc` is a false report.
//!
//! This is a crate of its own, linked into each program with `--wrap`. An acquire fence acquires the atomics
//! that its thread read last, and a release fence makes the thread's next write a release. That is less than
//! the language promises, but it is how fences are used.

#![no_std]
#![feature(thread_local)]

use core::cell::Cell;

// The orderings, as the hooks number them.
const RELAXED: u32 = 0;
const CONSUME: u32 = 1;
const ACQUIRE: u32 = 2;
const RELEASE: u32 = 3;
const ACQ_REL: u32 = 4;

const REMEMBERED_READS: usize = 8;

#[thread_local]
static READS: [Cell<usize>; REMEMBERED_READS] = [const { Cell::new(0) }; REMEMBERED_READS];
#[thread_local]
static READ_COUNT: Cell<usize> = Cell::new(0);
#[thread_local]
static OWES_RELEASE: Cell<bool> = Cell::new(false);

fn reading(address: usize) -> usize {
    READS[READ_COUNT.replace(READ_COUNT.get().wrapping_add(1)) % REMEMBERED_READS].set(address);
    address
}

fn writing(ordering: u32) -> u32 {
    match (OWES_RELEASE.take(), ordering) {
        (true, RELAXED) => RELEASE,
        (true, CONSUME | ACQUIRE) => ACQ_REL,
        _ => ordering,
    }
}

#[unsafe(export_name = "__wrap___tsan_atomic_thread_fence")]
extern "C" fn fence(ordering: u32) {
    unsafe extern "C" {
        safe fn __tsan_acquire(address: usize);
        safe fn __real___tsan_atomic_thread_fence(ordering: u32);
    }
    __real___tsan_atomic_thread_fence(ordering);
    OWES_RELEASE.set(OWES_RELEASE.get() || ordering >= RELEASE);
    if ordering != RELEASE {
        READS
            .iter()
            .map(Cell::take)
            .filter(|&address| address != 0)
            .for_each(|address| __tsan_acquire(address));
    }
}

/// Defines a hook that calls ThreadSanitizer's own with other arguments.
macro_rules! wrap {
    ($bits:literal, $name:ident($($parameter:ident: $type:ty),*) -> $result:ty, $($argument:expr),*) => {
        const _: () = {
            unsafe extern "C" {
                #[link_name = concat!("__real___tsan_atomic", $bits, "_", stringify!($name))]
                fn real($($parameter: $type),*) -> $result;
            }
            #[unsafe(export_name = concat!("__wrap___tsan_atomic", $bits, "_", stringify!($name)))]
            unsafe extern "C" fn hook($($parameter: $type),*) -> $result {
                // SAFETY: it is the caller's own operation, with an ordering that is no weaker.
                unsafe { real($($argument),*) }
            }
        };
    };
}

macro_rules! wrap_updates {
    ($bits:literal, $word:ty, $($name:ident)*) => {$(
        wrap!($bits, $name(at: usize, value: $word, ordering: u32) -> $word, reading(at), value, writing(ordering));
    )*};
}

macro_rules! wrap_sizes {
    ($($bits:literal: $word:ty),*) => {$(
        wrap!($bits, load(at: usize, ordering: u32) -> $word, reading(at), ordering);
        wrap!($bits, store(at: usize, value: $word, ordering: u32) -> (), at, value, writing(ordering));
        wrap!(
            $bits, compare_exchange_val(at: usize, old: $word, new: $word, success: u32, failure: u32) -> $word,
            reading(at), old, new, writing(success), failure
        );
        wrap_updates!($bits, $word, exchange fetch_add fetch_sub fetch_and fetch_or fetch_xor);
    )*};
}

wrap_sizes!(8: u8, 16: u16, 32: u32, 64: u64);
