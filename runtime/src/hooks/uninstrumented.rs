//! Tells code with hooks from code without, and lets a wrapper say which it is about to call.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::detect::order;
use crate::dispatch;
use crate::platform::{self, PAGE_BYTES};
use crate::state::thread;
use crate::wire::MARKER;

/// The code of the module that holds the runtime. Relaxed: start-up writes it.
static TEXT: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
/// Pages of other code that have been found readable. Relaxed: each stands alone.
static READABLE: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; 64];

pub(super) fn start() {
    let text = platform::own_text();
    TEXT[0].store(text.start, Relaxed);
    TEXT[1].store(text.end, Relaxed);
}

#[inline(always)]
pub(super) fn has_hooks(function: usize) -> bool {
    let before = function.wrapping_sub(size_of::<u64>());
    let is_readable =
        (TEXT[0].load(Relaxed)..TEXT[1].load(Relaxed)).contains(&before) || is_other_code_readable(before);
    // SAFETY: it lies in code that can be read.
    (is_readable && unsafe { (before as *const u64).read_unaligned() } == MARKER)
        || platform::is_runtime_code(function)
}

fn is_other_code_readable(address: usize) -> bool {
    let page = address / PAGE_BYTES;
    let known = &READABLE[page % READABLE.len()];
    // The page before that of the function may have gone since.
    let is_functions_page = address % PAGE_BYTES < PAGE_BYTES - size_of::<u64>();
    if is_functions_page && page != 0 && known.load(Relaxed) == page {
        return true;
    }
    let is_readable = platform::is_readable(address);
    known.store(if is_readable { page } else { 0 }, Relaxed);
    is_readable
}

/// In a wrapper, before a system call that touches none of the program's atomics.
pub(super) fn enter_kernel() {
    if order::is_on() {
        dispatch::enter(|_, local| order::call_kernel(local));
    }
}

/// In a wrapper: until it returns, the thread is in uninstrumented code.
#[inline(always)]
pub(super) fn enter_uninstrumented() {
    if order::is_on() {
        order::call_uninstrumented(
            thread::local(),
            platform::stack_at_entry(platform::frame_pointer()),
            platform::caller().pc,
        );
    }
}
