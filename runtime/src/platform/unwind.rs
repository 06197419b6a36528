//! Stacks by the unwinder that Rust programs link, which unlike frame pointers gets through libc.
//! It may take the loader's lock, so it serves only a process that is about to end.

use core::ffi::c_int;

type Visitor = extern "C" fn(frame: usize, state: &mut State<'_>) -> c_int;

#[repr(C)]
struct Unwinder {
    backtrace: Option<unsafe extern "C" fn(Visitor, &mut State<'_>) -> c_int>,
    address_of: Option<unsafe extern "C" fn(frame: usize) -> usize>,
}

// Weak, since a C program may have no unwinder.
core::arch::global_asm!(
    ".weak _Unwind_Backtrace, _Unwind_GetIP",
    ".pushsection .data.rel.ro.kcsan_unwinder, \"aw\"",
    ".balign 8",
    ".globl kcsan_unwinder",
    ".hidden kcsan_unwinder",
    "kcsan_unwinder: .quad _Unwind_Backtrace, _Unwind_GetIP",
    ".popsection",
);

unsafe extern "C" {
    #[allow(improper_ctypes)]
    safe static kcsan_unwinder: Unwinder;
}

struct State<'a> {
    /// Frames are passed over until this one, and then it is 0.
    interrupted_at: usize,
    room: core::slice::IterMut<'a, u64>,
}

extern "C" fn visit(frame: usize, state: &mut State<'_>) -> c_int {
    const STOP: c_int = 4;
    // SAFETY: the unwinder has just handed us the frame.
    let address = kcsan_unwinder.address_of.map_or(0, |address_of| unsafe { address_of(frame) });
    if state.interrupted_at == 0 {
        return state.room.next().map(|entry| *entry = address as u64).map_or(STOP, |()| 0);
    }
    if address == state.interrupted_at {
        state.interrupted_at = 0;
    }
    0
}

/// In a signal handler, fills `stack` with the return addresses of the code that was at `pc`.
/// With no `pc`, the frames of the handler come first.
pub fn unwind_from(pc: Option<usize>, stack: &mut [u64]) {
    let mut room = stack.iter_mut();
    // A return address lies just past the instruction that it stands for.
    pc.iter().zip(&mut room).for_each(|(&pc, entry)| *entry = pc as u64 + 1);
    if let Some(backtrace) = kcsan_unwinder.backtrace {
        // SAFETY: it calls `visit` with our state, and keeps neither.
        unsafe { backtrace(visit, &mut State { interrupted_at: pc.unwrap_or(0), room }) };
    }
}
