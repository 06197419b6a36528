//! What `cargo kcsan` links into a program in place of ThreadSanitizer's runtime.
//!
//! The build script compiles this source with `kcsan_linked` into [`OBJECT`]. As an ordinary
//! dependency the crate offers only that object, its sources and the [`wire`] format that it speaks.
//!
//! The runtime may be entered from the allocator or from a signal handler. It therefore allocates
//! nothing, never waits without a bound for another thread's program code, and makes its own system
//! calls, which leave `errno` alone.
#![cfg_attr(not(test), no_std)]
// Nothing here is a Rust API: the callers are the compilers' instrumentation and libc's clients.
#![allow(clippy::missing_safety_doc)]

pub mod wire;

/// The runtime as a relocatable object. Empty on a platform that it does not support.
#[cfg(not(kcsan_linked))]
pub static OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/kcsan_runtime.o"));

#[cfg(not(kcsan_linked))]
pub const OBJECT_TARGET: &str = env!("KCSAN_OBJECT_TARGET");

/// Each file's path and text, from which the [`kcsan_abi::recipe`] makes the object for another target.
#[cfg(not(kcsan_linked))]
pub static SOURCES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/sources.rs"));

#[cfg(not(kcsan_linked))]
pub static C_HEADER: &str = include_str!("../include/kcsan.h");

macro_rules! linked_modules {
    ($($name:ident)*) => { $(#[cfg(any(kcsan_linked, all(clippy, not(test))))] pub(crate) mod $name;)* };
}

linked_modules!(platform report dispatch hooks);

/// What the clocks need of a platform, for their tests.
#[cfg(test)]
mod platform {
    pub use std::thread::yield_now as yield_processor;

    pub fn sleep(nanoseconds: u64) {
        std::thread::sleep(std::time::Duration::from_nanos(nanoseconds));
    }

    pub fn with_vector_maximum(work: impl FnOnce()) {
        work();
    }

    pub fn map_private(bytes: usize) -> Option<*mut u8> {
        Some(vec![0u64; bytes.div_ceil(8)].leak().as_mut_ptr().cast())
    }

    pub const HUGE_PAGE_BYTES: usize = 2 << 20;

    pub fn map_huge_page() -> Option<*mut u8> {
        map_private(HUGE_PAGE_BYTES)
    }

    pub unsafe fn unmap(_start: usize, _bytes: usize) {}
}

// Unit tests compile these modules too, since parts of them need no platform.
#[cfg(any(kcsan_linked, clippy, test))]
#[cfg_attr(test, allow(dead_code))]
mod data;
#[cfg(any(kcsan_linked, clippy, test))]
mod detect;
#[cfg(any(kcsan_linked, clippy, test))]
#[cfg_attr(test, allow(dead_code))]
mod schedule;
#[cfg(any(kcsan_linked, clippy, test))]
#[cfg_attr(test, allow(dead_code, unused_imports))]
mod state;

#[cfg(kcsan_linked)]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    platform::die(b"kcsan: internal error in the runtime\n")
}
