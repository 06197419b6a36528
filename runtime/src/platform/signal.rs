//! Signal masks, actions and the context that a handler gets.

use core::ffi::c_int;

use super::processor::{SignalContext, call, syscall};
use super::syscall::{process_id, thread_id};

pub const SIGNAL_COUNT: usize = 65;
pub const TRAP: c_int = 5;
pub const CHILD_ENDED: c_int = 17;

pub type Handler = unsafe extern "C" fn(c_int, *const SignalInfo, *mut SignalContext);

/// glibc's `struct sigaction`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct SignalAction {
    pub handler: usize,
    mask: [u64; 16],
    flags: c_int,
    restorer: usize,
}

impl SignalAction {
    pub const DEFAULT: Self = Self { handler: 0, mask: [0; 16], flags: 0, restorer: 0 };
}

/// Whether `handler` is a function, and not one of `SIG_DFL`, `SIG_IGN` and `SIG_ERR`.
pub fn is_handler_function(handler: usize) -> bool {
    !matches!(handler, 0 | 1 | usize::MAX)
}

/// `siginfo_t`, which is only passed on.
pub enum SignalInfo {}

/// The handler that the kernel has now, whoever installed it.
pub fn installed_handler(signal: usize) -> usize {
    let mut action = [0usize; 4];
    // SAFETY: rt_sigaction writes the kernel's action, which starts with the handler.
    unsafe { syscall(call::RT_SIGACTION, [signal, 0, action.as_mut_ptr() as usize, 8]) };
    action[0]
}

fn change_mask(how: usize, mask: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: rt_sigprocmask reads one set and writes one.
    unsafe { syscall(call::RT_SIGPROCMASK, [how, &raw const mask as usize, &raw mut old as usize, 8]) };
    old
}

/// The signals that an instruction raises. A blocked one kills the process without its handler.
const FAULTS: u64 = 1 << (4 - 1) | 1 << (5 - 1) | 1 << (7 - 1) | 1 << (8 - 1) | 1 << (11 - 1) | 1 << (31 - 1);

pub fn is_fault(signal: c_int) -> bool {
    FAULTS >> (signal - 1) & 1 != 0
}

/// Sends `signal` to this thread.
pub fn raise(signal: c_int) {
    // SAFETY: tgkill touches no memory.
    unsafe { syscall(call::TGKILL, [process_id() as usize, thread_id() as usize, signal as usize]) };
}

/// Keeps signals from this thread while it lives.
pub struct SignalsBlocked(u64);

impl SignalsBlocked {
    pub fn new() -> Self {
        Self(change_mask(0, !FAULTS))
    }
}

impl Drop for SignalsBlocked {
    fn drop(&mut self) {
        change_mask(2, self.0);
    }
}
