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
/// Pages of other modules in which a marker has been found. Relaxed: each entry stands alone.
static MARKED_PAGES: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; 64];
/// Functions that have no marker. Their code is not read again, since a program may make what it has
/// generated execute-only. Relaxed: each entry stands alone, and a stale one only adds order.
static UNMARKED: [AtomicUsize; 1021] = [const { AtomicUsize::new(0) }; 1021];

pub(super) fn start() {
    let text = platform::own_text();
    // A linker can make the whole program execute-only.
    if platform::is_readable(text.start) {
        TEXT[0].store(text.start, Relaxed);
        TEXT[1].store(text.end, Relaxed);
    }
}

#[inline(always)]
pub(super) fn has_hooks(function: usize) -> bool {
    let before = function.wrapping_sub(size_of::<u64>());
    if !(TEXT[0].load(Relaxed)..TEXT[1].load(Relaxed)).contains(&before) {
        return platform::is_runtime_code(function) || is_marked_elsewhere(before);
    }
    // SAFETY: start-up found this module's code readable.
    unsafe { is_marker(before) || platform::is_runtime_code(function) }
}

/// # Safety
/// The eight bytes at `address` can be read.
#[inline(always)]
unsafe fn is_marker(address: usize) -> bool {
    // SAFETY: by the contract.
    unsafe { (address as *const u64).read_unaligned() == MARKER }
}

fn is_marked_elsewhere(address: usize) -> bool {
    let (unmarked, page) = (&UNMARKED[address % UNMARKED.len()], address / PAGE_BYTES);
    if unmarked.load(Relaxed) == address {
        return false;
    }
    let marked_page = &MARKED_PAGES[page % MARKED_PAGES.len()];
    // The function's own page is mapped, as it is about to run. The page before it may have gone.
    let is_functions_page = address % PAGE_BYTES < PAGE_BYTES - size_of::<u64>();
    let is_known = is_functions_page && page != 0 && marked_page.load(Relaxed) == page;
    // SAFETY: the page holds code that we compiled, or the kernel has just read it.
    let is_marked = (is_known || platform::is_readable(address)) && unsafe { is_marker(address) };
    if is_marked {
        marked_page.store(page, Relaxed)
    } else {
        unmarked.store(address, Relaxed)
    }
    is_marked
}

/// In a wrapper, before a system call that touches none of the program's atomics.
pub(super) fn enter_kernel() {
    if order::is_on() {
        super::kernel::step();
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
