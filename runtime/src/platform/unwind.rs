//! Stacks by the unwinder that Rust programs link, which unlike frame pointers gets through libc.
//! It may take the loader's lock, so it serves only a process that is about to end.

use core::ffi::c_int;

type Visitor = extern "C" fn(frame: usize, state: &mut State<'_>) -> c_int;

#[repr(C)]
struct Unwinder {
    backtrace: Option<unsafe extern "C" fn(Visitor, &mut State<'_>) -> c_int>,
    address_of: Option<unsafe extern "C" fn(frame: usize, is_interrupted: &mut c_int) -> usize>,
}

// Weak, since a C program may have no unwinder.
core::arch::global_asm!(
    ".weak _Unwind_Backtrace, _Unwind_GetIPInfo",
    ".pushsection .data.rel.ro.kcsan_unwinder, \"aw\"",
    ".balign 8",
    ".globl kcsan_unwinder",
    ".hidden kcsan_unwinder",
    "kcsan_unwinder: .quad _Unwind_Backtrace, _Unwind_GetIPInfo",
    ".popsection",
);

unsafe extern "C" {
    #[allow(improper_ctypes)]
    safe static kcsan_unwinder: Unwinder;
}

struct State<'a> {
    /// The frames of the signal's handler come first, and are passed over.
    is_past_handler: bool,
    room: core::slice::IterMut<'a, u64>,
}

extern "C" fn visit(frame: usize, state: &mut State<'_>) -> c_int {
    const STOP: c_int = 4;
    let (Some(address_of), mut is_interrupted) = (kcsan_unwinder.address_of, 0) else { return STOP };
    // SAFETY: the unwinder has just handed us the frame.
    let address = unsafe { address_of(frame, &mut is_interrupted) };
    state.is_past_handler |= is_interrupted != 0;
    if !state.is_past_handler {
        return 0;
    }
    let entry = if is_interrupted != 0 { as_return_address(address) } else { address as u64 };
    state.room.next().map(|place| *place = entry).map_or(STOP, |()| 0)
}

/// A return address lies just past the instruction that it stands for.
fn as_return_address(pc: usize) -> u64 {
    pc as u64 + 1
}

/// In a signal handler, fills `stack` with the return addresses of the code that it interrupted.
/// With no unwinder there is only `pc`.
pub fn unwind_from(pc: Option<usize>, stack: &mut [u64]) {
    pc.iter().zip(&mut *stack).for_each(|(&pc, entry)| *entry = as_return_address(pc));
    if let Some(backtrace) = kcsan_unwinder.backtrace {
        // SAFETY: it calls `visit` with our state, and keeps neither.
        unsafe { backtrace(visit, &mut State { is_past_handler: false, room: stack.iter_mut() }) };
    }
}
