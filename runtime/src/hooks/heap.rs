//! The allocator. Allocating and freeing a block each count as a write to all of it.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::memory::needs_slow_path;
use super::quarantine;
use crate::detect::order;
use crate::detect::watch::table::WIDEST_SCALAR;
use crate::state::{benign, thread};
use crate::wire::Kind;
use crate::{dispatch, platform};

unsafe extern "C" {
    fn __real_posix_memalign(block: *mut *mut c_void, alignment: usize, size: usize) -> c_int;
    fn __real_calloc(count: usize, size: usize) -> *mut c_void;
    fn __real_realloc(block: *mut c_void, size: usize) -> *mut c_void;
}

/// Relaxed: start-up writes it, and until it is seen less is checked.
static SIZES_ARE_KNOWN: AtomicBool = AtomicBool::new(false);

pub fn start() {
    SIZES_ARE_KNOWN.store(platform::usable_size_matches_free(), Relaxed);
    quarantine::start();
}

#[inline(always)]
fn is_outermost() -> bool {
    thread::local().context().in_allocator == 0
}

/// What the allocator does with its own memory and locks is not checked by the clocks.
#[inline(always)]
fn as_allocator<R>(call: impl FnOnce() -> R) -> R {
    let local = thread::local();
    local.change_context(|context| context.in_allocator = context.in_allocator.wrapping_add(1));
    let result = call();
    local.change_context(|context| context.in_allocator = context.in_allocator.wrapping_sub(1));
    result
}

/// `size` is asked for only off the fast path.
#[inline(always)]
fn check_free(block: usize, size: impl FnOnce() -> usize) {
    if needs_slow_path(block, WIDEST_SCALAR + 1) || order::checks_accesses() || benign::has_ranges() {
        dispatch::free(block, size(), platform::caller());
    }
    dispatch::note_block_freed(block);
}

/// # Safety
/// The program says that `block` is from libc's allocator.
unsafe fn usable_size(block: *mut c_void) -> Option<usize> {
    // SAFETY: by the contract.
    SIZES_ARE_KNOWN.load(Relaxed).then(|| unsafe { platform::malloc_usable_size(block) })
}

/// # Safety
/// `call` returns null or a new block of libc's allocator.
#[inline(always)]
unsafe fn allocate(size: usize, call: impl FnOnce() -> *mut c_void) -> *mut c_void {
    let block = as_allocator(call);
    if order::checks_accesses() && is_outermost() && !block.is_null() {
        // SAFETY: by the contract. The program may use all that it has been given.
        dispatch::allocate(
            block as usize,
            unsafe { usable_size(block) }.unwrap_or(size),
            Some(platform::caller()),
        );
    }
    if order::is_on() && is_outermost() && !block.is_null() {
        dispatch::note_block(block as usize, size, platform::caller());
    }
    block
}

#[inline(always)]
fn check_c_free(block: *mut c_void) {
    if is_outermost() && !block.is_null() {
        // SAFETY: the program is about to free it.
        check_free(block as usize, || unsafe { usable_size(block) }.unwrap_or_else(free_of_unknown_size));
    }
}

/// The rest of the block keeps its history, which must not count if a library allocates it again.
#[cold]
fn free_of_unknown_size() -> usize {
    order::enter_uninstrumented(thread::local());
    1
}

macro_rules! allocating_wrappers {
    ($($name:literal ($($argument:ident),*) $size:expr;)*) => {$(
        const _: () = {
            unsafe extern "C" {
                #[link_name = concat!("__real_", $name)]
                fn real($($argument: usize),*) -> *mut c_void;
            }

            #[unsafe(export_name = concat!("__wrap_", $name))]
            unsafe extern "C" fn wrapper($($argument: usize),*) -> *mut c_void {
                // SAFETY: the program's own call.
                unsafe { allocate($size, || quarantine::allocate($size, || real($($argument),*))) }
            }
        };
    )*};
}

allocating_wrappers! {
    "malloc" (size) size;
    "aligned_alloc" (alignment, size) size;
}

/// The start of a block stands for the rest, whose pages the program may never touch.
#[inline(always)]
fn check_zeroing(block: usize, size: usize) {
    const MOST_BYTES: usize = 1024;
    if order::checks_accesses() && is_outermost() && block != 0 {
        dispatch::plain(block, size.min(MOST_BYTES), Kind::WRITE, platform::caller());
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_calloc(count: usize, size: usize) -> *mut c_void {
    let bytes = count.saturating_mul(size);
    // SAFETY: the program's own call.
    let block = unsafe { allocate(bytes, || quarantine::allocate(bytes, || __real_calloc(count, size))) };
    check_zeroing(block as usize, bytes);
    block
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_free(block: *mut c_void) {
    check_c_free(block);
    // SAFETY: the program's own call.
    as_allocator(|| unsafe { platform::__real_free(block) });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_realloc(block: *mut c_void, size: usize) -> *mut c_void {
    check_c_free(block);
    // SAFETY: the program's own call.
    unsafe { allocate(size, || __real_realloc(block, size)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_posix_memalign(block: *mut *mut c_void, alignment: usize, size: usize) -> c_int {
    let mut error = 0;
    // SAFETY: the program's own call and pointer.
    unsafe {
        allocate(size, || {
            let mut found = core::ptr::null_mut();
            let found = quarantine::allocate(size, || {
                error = __real_posix_memalign(&raw mut found, alignment, size);
                if error == 0 { found } else { core::ptr::null_mut() }
            });
            if error == 0 {
                block.write(found);
            }
            found
        })
    };
    error
}

#[inline(always)]
fn allocate_for_rust(size: usize, call: impl FnOnce() -> usize) -> usize {
    let block = as_allocator(call);
    if block != 0 && order::checks_accesses() {
        dispatch::allocate(block, size, Some(platform::caller()));
    }
    if block != 0 && order::is_on() {
        dispatch::note_block(block, size, platform::caller());
    }
    block
}

// Our pass puts these in place of calls to Rust's global allocator, whichever that is.

#[unsafe(no_mangle)]
extern "C" fn __kcsan_rust_alloc(
    size: usize,
    alignment: usize,
    real: extern "C" fn(usize, usize) -> usize,
) -> usize {
    allocate_for_rust(size, || real(size, alignment))
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_rust_alloc_zeroed(
    size: usize,
    alignment: usize,
    real: extern "C" fn(usize, usize) -> usize,
) -> usize {
    let block = allocate_for_rust(size, || real(size, alignment));
    check_zeroing(block, size);
    block
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_rust_dealloc(
    block: usize,
    size: usize,
    alignment: usize,
    real: extern "C" fn(usize, usize, usize),
) {
    check_free(block, || size);
    as_allocator(|| real(block, size, alignment));
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_rust_realloc(
    block: usize,
    size: usize,
    alignment: usize,
    new_size: usize,
    real: extern "C" fn(usize, usize, usize, usize) -> usize,
) -> usize {
    check_free(block, || size);
    allocate_for_rust(new_size, || real(block, size, alignment, new_size))
}
