//! What marked code calls before it runs code that may have no hooks.

use core::ffi::CStr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::uninstrumented::{enter_kernel, has_hooks};
use super::{scheduled, stand_ins};
use crate::detect::order::{self, ON};
use crate::platform::{self, preserving_entry};
use crate::state::thread;

/// std finds these at run time, and none of them orders anything. Relaxed: start-up writes their addresses.
const QUIET_NAMES: [&CStr; 2] = [c"__pthread_get_minstack", c"gettid"];
static QUIET: [AtomicUsize; QUIET_NAMES.len()] = [const { AtomicUsize::new(0) }; QUIET_NAMES.len()];

/// libc's `getrandom`, which crates look up by name. Relaxed: start-up writes it.
static GETRANDOM: AtomicUsize = AtomicUsize::new(0);

pub(super) fn start() {
    platform::prepare_entries();
    if order::is_on() {
        GETRANDOM.store(platform::next_definition(c"getrandom"), Relaxed);
        QUIET
            .iter()
            .zip(QUIET_NAMES)
            .for_each(|(address, name)| address.store(platform::next_definition(name), Relaxed));
    }
    stand_ins::start();
}

/// Returns what to call in place of `function`. The call comes next.
#[unsafe(no_mangle)]
extern "C" fn __kcsan_route(function: usize) -> usize {
    if !order::is_on() || has_hooks(function) || QUIET.iter().any(|quiet| quiet.load(Relaxed) == function) {
        return function;
    }
    if function == GETRANDOM.load(Relaxed) {
        return scheduled::__wrap_getrandom as *const () as usize;
    }
    if let Some(stand_in) = stand_ins::find(function) {
        return stand_in;
    }
    let uninstrumented = &thread::local().uninstrumented;
    let index = uninstrumented.target_count.replace(uninstrumented.target_count.get().wrapping_add(1));
    // The entry is reserved before it is written, or a signal handler could overwrite it.
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
    uninstrumented.targets[usize::from(index) % uninstrumented.targets.len()].set(function);
    __kcsan_routed_call as extern "C" fn() as usize
}

preserving_entry!(__kcsan_routed_call, ON, routed_call, goes_on);
preserving_entry!(__kcsan_unknown_call, ON, call, goes_on);
preserving_entry!(__kcsan_unknown_function, ON, function, returns);
preserving_entry!(__kcsan_assembly, ON, assembly, returns);
preserving_entry!(__kcsan_system_call, ON, system_call, returns);

extern "C" fn routed_call(_: usize, stack: usize, return_address: usize) -> usize {
    let local = thread::local();
    let index = local.uninstrumented.target_count.get().wrapping_sub(1);
    let function =
        local.uninstrumented.targets[usize::from(index) % local.uninstrumented.targets.len()].get();
    // The entry is read before it is freed, or a signal handler could overwrite it.
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
    local.uninstrumented.target_count.set(index);
    order::call_uninstrumented(local, stack, platform::code_address(return_address));
    function
}

extern "C" fn call(function: usize, stack: usize, return_address: usize) -> usize {
    if has_hooks(function) {
        return function;
    }
    stand_ins::find(function).unwrap_or_else(|| {
        order::call_uninstrumented(thread::local(), stack, platform::code_address(return_address));
        function
    })
}

extern "C" fn function(kept: usize, stack: usize, _: usize) -> usize {
    // SAFETY: on both processors, the word above the stack pointer is the function's return address.
    let return_address = platform::code_address(unsafe { (stack as *const usize).add(1).read() });
    order::call_uninstrumented(thread::local(), stack + platform::ANNOUNCEMENT_BYTES, return_address);
    kept
}

extern "C" fn assembly(kept: usize, _: usize, _: usize) -> usize {
    order::enter_uninstrumented(thread::local());
    kept
}

extern "C" fn system_call(kept: usize, _: usize, _: usize) -> usize {
    enter_kernel();
    kept
}

/// This hook and the next enclose assembly that makes calls.
#[unsafe(no_mangle)]
extern "C" fn __kcsan_unknown_begin() {
    order::begin_uninstrumented(thread::local());
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_unknown_end() {
    order::end_uninstrumented(thread::local());
}
