//! What marked code calls before it runs code that may have no hooks.

use core::ffi::CStr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::stand_ins;
use crate::detect::order::{self, ON};
use crate::dispatch;
use crate::platform::{self, PAGE_BYTES, preserving_entry};
use crate::state::thread;
use crate::wire::MARKER;

/// The code of the module that holds the runtime. Relaxed: start-up writes it.
static TEXT: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
/// Pages of other code that have been found readable. Relaxed: each stands alone.
static READABLE: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; 64];

/// std finds these at run time, and none of them orders anything. Relaxed: start-up writes their addresses.
const QUIET_NAMES: [&CStr; 3] = [c"__pthread_get_minstack", c"getrandom", c"gettid"];
static QUIET: [AtomicUsize; QUIET_NAMES.len()] = [const { AtomicUsize::new(0) }; QUIET_NAMES.len()];

pub(super) fn start() {
    platform::prepare_entries();
    if order::is_on() {
        QUIET
            .iter()
            .zip(QUIET_NAMES)
            .for_each(|(address, name)| address.store(platform::next_definition(name), Relaxed));
    }
    let text = platform::own_text();
    TEXT[0].store(text.start, Relaxed);
    TEXT[1].store(text.end, Relaxed);
    stand_ins::start();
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

/// In a wrapper: until it returns, the thread is in unknown code.
#[inline(always)]
pub(super) fn enter_unknown() {
    if order::is_on() {
        order::call_unknown(
            thread::local(),
            platform::stack_at_entry(platform::frame_pointer()),
            platform::caller().pc,
        );
    }
}

/// Returns what to call in place of `function`. The call comes next.
#[unsafe(no_mangle)]
extern "C" fn __kcsan_route(function: usize) -> usize {
    if !order::is_on() || has_hooks(function) || QUIET.iter().any(|quiet| quiet.load(Relaxed) == function) {
        return function;
    }
    if let Some(stand_in) = stand_ins::find(function) {
        return stand_in;
    }
    let outing = &thread::local().outing;
    let index = outing.target_count.replace(outing.target_count.get().wrapping_add(1));
    // A signal handler must find the place taken before it holds anything.
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
    outing.targets[usize::from(index) % outing.targets.len()].set(function);
    __kcsan_routed_call as extern "C" fn() as usize
}

preserving_entry!(__kcsan_routed_call, ON, routed_call, goes_on);
preserving_entry!(__kcsan_unknown_call, ON, call, goes_on);
preserving_entry!(__kcsan_unknown_function, ON, function, returns);
preserving_entry!(__kcsan_assembly, ON, assembly, returns);
preserving_entry!(__kcsan_system_call, ON, system_call, returns);

extern "C" fn routed_call(_: usize, stack: usize, return_address: usize) -> usize {
    let local = thread::local();
    let index = local.outing.target_count.get().wrapping_sub(1);
    let function = local.outing.targets[usize::from(index) % local.outing.targets.len()].get();
    // As in `__kcsan_route`.
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
    local.outing.target_count.set(index);
    order::call_unknown(local, stack, platform::code_address(return_address));
    function
}

extern "C" fn call(function: usize, stack: usize, return_address: usize) -> usize {
    if has_hooks(function) {
        return function;
    }
    stand_ins::find(function).unwrap_or_else(|| {
        order::call_unknown(thread::local(), stack, platform::code_address(return_address));
        function
    })
}

extern "C" fn function(kept: usize, stack: usize, _: usize) -> usize {
    // SAFETY: on both processors, the word above the stack pointer is the function's return address.
    let return_address = platform::code_address(unsafe { (stack as *const usize).add(1).read() });
    order::call_unknown(thread::local(), stack + platform::ANNOUNCEMENT_BYTES, return_address);
    kept
}

extern "C" fn assembly(kept: usize, _: usize, _: usize) -> usize {
    order::enter_unknown(thread::local());
    kept
}

extern "C" fn system_call(kept: usize, _: usize, _: usize) -> usize {
    enter_kernel();
    kept
}

/// Around assembly that makes calls.
#[unsafe(no_mangle)]
extern "C" fn __kcsan_unknown_begin() {
    order::begin_stay(thread::local());
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_unknown_end() {
    order::end_stay(thread::local());
}
