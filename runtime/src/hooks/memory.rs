//! Plain accesses. The fast path counts down and reads one entry of a filter.

use core::ffi::{c_int, c_void};

use crate::data::span::Span;
use crate::detect::watch::table;
use crate::dispatch;
use crate::platform::{self, Caller};
use crate::state::thread;
use crate::wire::Kind;

unsafe extern "C" {
    fn memcpy(to: *mut c_void, from: *const c_void, size: usize) -> *mut c_void;
    fn memmove(to: *mut c_void, from: *const c_void, size: usize) -> *mut c_void;
    fn memset(to: *mut c_void, byte: c_int, size: usize) -> *mut c_void;
}

#[inline(always)]
pub(super) fn needs_slow_path(address: usize, size: usize) -> bool {
    let countdown = &thread::local().countdown;
    countdown.set(countdown.get().wrapping_sub(1));
    countdown.get() < 0 || table::may_be_watched(&Span { address, size, kind: Kind::READ })
}

#[inline(always)]
pub(super) fn check(address: usize, size: usize, kind: Kind) {
    if needs_slow_path(address, size) {
        dispatch::plain(address, size, kind | Kind::REMOVABLE, platform::caller());
    }
}

macro_rules! scalar_hooks {
    ($($name:literal $kind:expr;)*) => {$(scalar_hooks!($name, $kind, 1 2 4 8 16);)*};
    ($name:literal, $kind:expr, $($size:literal)*) => {$(
        const _: () = {
            #[unsafe(export_name = concat!($name, $size))]
            extern "C" fn hook(address: usize) {
                if needs_slow_path(address, $size) {
                    dispatch::scalar::<$size, { $kind.with(Kind::REMOVABLE).0 }>(address, platform::caller());
                }
            }
        };
    )*};
}

scalar_hooks! {
    "__tsan_read" Kind::READ;
    "__tsan_write" Kind::WRITE;
    "__tsan_read_write" Kind::READ_WRITE;
    "__tsan_volatile_read" Kind::READ.with(Kind::VOLATILE);
    "__tsan_volatile_write" Kind::WRITE.with(Kind::VOLATILE);
    "__tsan_unaligned_read" Kind::READ;
    "__tsan_unaligned_write" Kind::WRITE;
    "__tsan_unaligned_read_write" Kind::READ_WRITE;
    "__tsan_unaligned_volatile_read" Kind::READ.with(Kind::VOLATILE);
    "__tsan_unaligned_volatile_write" Kind::WRITE.with(Kind::VOLATILE);
    "__kcsan_std_read" Kind::READ.with(Kind::IN_STD);
    "__kcsan_std_write" Kind::WRITE.with(Kind::IN_STD);
    "__kcsan_std_read_write" Kind::READ_WRITE.with(Kind::IN_STD);
    "__kcsan_std_volatile_read" Kind::READ.with(Kind::VOLATILE).with(Kind::IN_STD);
    "__kcsan_std_volatile_write" Kind::WRITE.with(Kind::VOLATILE).with(Kind::IN_STD);
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_read_range(address: usize, size: usize) {
    check(address, size, Kind::READ);
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_write_range(address: usize, size: usize) {
    check(address, size, Kind::WRITE);
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_std_read_range(address: usize, size: usize) {
    check(address, size, Kind::READ | Kind::IN_STD);
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_std_write_range(address: usize, size: usize) {
    check(address, size, Kind::WRITE | Kind::IN_STD);
}

/// Our pass calls this where a local variable ends whose address may have reached another thread.
#[unsafe(no_mangle)]
extern "C" fn __kcsan_end_local(address: usize, size: usize) {
    // On the fast path the clocks do not look at every access.
    if thread::local().countdown.get() <= 0 {
        dispatch::end_local(address, size, platform::caller());
    }
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_vptr_read(address: usize) {
    check(address, size_of::<usize>(), Kind::READ);
}

/// The compiler makes a destructor store the vtable that the object already has. That is not a write.
#[unsafe(no_mangle)]
unsafe extern "C" fn __tsan_vptr_update(place: *const usize, new: usize) {
    // SAFETY: the program is about to write there.
    if unsafe { place.read_volatile() } != new {
        check(place as usize, size_of::<usize>(), Kind::WRITE);
    }
}

/// Some objects call these two hooks. They do nothing, since stacks come from frame pointers.
#[unsafe(no_mangle)]
extern "C" fn __tsan_func_entry(_: usize) {}

#[unsafe(no_mangle)]
extern "C" fn __tsan_func_exit() {}

macro_rules! copy_hooks {
    ($($hook:ident $real:ident)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $hook(to: *mut c_void, from: *const c_void, size: usize) -> *mut c_void {
            // SAFETY: the program's own call.
            unsafe {
                if needs_slow_path(from as usize, size) || needs_slow_path(to as usize, size) {
                    checked_copy(to, from, size, platform::caller())
                } else {
                    $real(to, from, size)
                }
            }
        }
    )*};
}

copy_hooks!(__tsan_memcpy memcpy __tsan_memmove memmove);

#[inline(never)]
unsafe fn checked_copy(to: *mut c_void, from: *const c_void, size: usize, caller: Caller) -> *mut c_void {
    let local = thread::local();
    // The write takes another byte of the call instruction as its address, so that it is a site of its own.
    let mut halves = [
        (from as usize, Kind::READ, caller),
        (to as usize, Kind::WRITE, Caller { pc: caller.pc - 1, ..caller }),
    ];
    // The sampler picks the access that comes first, so the order is random.
    if local.random_below(2) == 0 {
        halves.reverse();
    }
    for (address, kind, caller) in halves {
        dispatch::plain(address, size, kind, caller);
    }
    // SAFETY: the program's own call.
    unsafe { memmove(to, from, size) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __tsan_memset(to: *mut c_void, byte: c_int, size: usize) -> *mut c_void {
    if needs_slow_path(to as usize, size) {
        dispatch::plain(to as usize, size, Kind::WRITE, platform::caller());
    }
    // SAFETY: the program's own call.
    unsafe { memset(to, byte, size) }
}
