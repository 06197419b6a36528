//! The allocator. Freeing a block counts as a write to all of it.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::memory::needs_attention;
use crate::data::span::Span;
use crate::detect::{scout, watch, weak};
use crate::dispatch;
use crate::platform::{self, Caller};
use crate::state::session::Session;
use crate::state::{excuse, thread};
use crate::wire::{Kind, flag};

unsafe extern "C" {
    fn __real_malloc(size: usize) -> *mut c_void;
    fn __real_calloc(count: usize, size: usize) -> *mut c_void;
    fn __real_posix_memalign(block: *mut *mut c_void, alignment: usize, size: usize) -> c_int;
    fn __real_realloc(block: *mut c_void, size: usize) -> *mut c_void;
}

// Relaxed: start-up writes them, and until they are seen a free goes unchecked.
static FREE_IS_WRITE: AtomicBool = AtomicBool::new(false);
static SIZES_ARE_KNOWN: AtomicBool = AtomicBool::new(false);

pub fn start(session: Session) {
    FREE_IS_WRITE.store(session.has(flag::FREE_IS_WRITE), Relaxed);
    SIZES_ARE_KNOWN.store(platform::usable_size_matches_free(), Relaxed);
}

/// `size` is asked for only off the fast path.
#[inline(always)]
fn check(block: usize, size: impl FnOnce() -> usize) {
    if needs_attention(block, watch::WIDEST_SCALAR + 1) || excuse::has_ranges() {
        check_slowly(block, weak::unstepped(thread::local(), size), platform::caller());
    }
}

#[inline(never)]
fn check_slowly(address: usize, size: usize, caller: Caller) {
    let kind = Kind::WRITE | Kind::FREE;
    dispatch::plain(address, if FREE_IS_WRITE.load(Relaxed) { size } else { 0 }, kind, caller);
    excuse::forget_ranges_in(&Span { address, size, kind });
    if !weak::survives_allocator(thread::local(), true) {
        super::synchronise(|_| {});
    }
}

#[inline(always)]
fn call_allocator<R>(frees: bool, call: impl FnOnce() -> R) -> R {
    let local = thread::local();
    if local.window.get().is_none() {
        return call();
    }
    weak::unstepped(local, || {
        if !weak::survives_allocator(local, frees) {
            weak::close(local);
        }
        call()
    })
}

#[inline(always)]
fn allocate(size: usize, call: impl FnOnce() -> *mut c_void) -> *mut c_void {
    call_allocator(false, || {
        let block = call();
        scout::note_allocation(block as usize, size);
        block
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_malloc(size: usize) -> *mut c_void {
    // SAFETY: the program's own call.
    allocate(size, || unsafe { __real_malloc(size) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_calloc(count: usize, size: usize) -> *mut c_void {
    // SAFETY: the program's own call.
    allocate(count.saturating_mul(size), || unsafe { __real_calloc(count, size) })
}

#[inline(always)]
fn check_c_block(block: *mut c_void) {
    if thread::local().freeing.replace(0) != block as usize && !block.is_null() {
        check(block as usize, || {
            // SAFETY: the program says that the block is from this allocator.
            if SIZES_ARE_KNOWN.load(Relaxed) { unsafe { platform::malloc_usable_size(block) } } else { 1 }
        });
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_free(block: *mut c_void) {
    check_c_block(block);
    // SAFETY: the program's own call.
    call_allocator(true, || unsafe { platform::__real_free(block) });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_realloc(block: *mut c_void, size: usize) -> *mut c_void {
    check_c_block(block);
    // SAFETY: the program's own call.
    allocate(size, || unsafe { __real_realloc(block, size) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_posix_memalign(block: *mut *mut c_void, alignment: usize, size: usize) -> c_int {
    let mut error = 0;
    // SAFETY: the program's own call, which has written `block` if it succeeded.
    allocate(size, || unsafe {
        error = __real_posix_memalign(block, alignment, size);
        if error == 0 { block.read() } else { core::ptr::null_mut() }
    });
    error
}

/// Stands in front of Rust's `dealloc` and `realloc`, whatever the global allocator. Their names
/// change with the toolchain, so a stub that is made for it passes the real function along.
#[unsafe(no_mangle)]
unsafe extern "C" fn __kcsan_rust_free(
    block: usize,
    size: usize,
    alignment: usize,
    new_size: usize,
    real: unsafe extern "C" fn(usize, usize, usize, usize) -> usize,
) -> usize {
    check(block, || size);
    thread::local().freeing.set(block);
    // SAFETY: the program's own call. `dealloc` ignores the last register and leaves no result.
    unsafe { real(block, size, alignment, new_size) }
}
