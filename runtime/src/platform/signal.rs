//! Signal masks, actions and the context that a handler gets.

use core::ffi::c_int;

use super::cpu::TRAP_FLAG;
use super::syscall::syscall;

pub const SIGTRAP: c_int = 5;
pub const SIGNAL_COUNT: usize = 65;
const SA_SIGINFO: c_int = 4;
const SA_ONSTACK: c_int = 0x0800_0000;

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

    /// Runs `handler` with all signals blocked, on the alternate stack if there is one.
    pub fn exclusive(handler: Handler) -> Self {
        Self { handler: handler as usize, mask: [u64::MAX; 16], flags: SA_SIGINFO | SA_ONSTACK, restorer: 0 }
    }
}

/// Whether `handler` is a function, and not one of `SIG_DFL`, `SIG_IGN` and `SIG_ERR`.
pub fn is_handler_function(handler: usize) -> bool {
    !matches!(handler, 0 | 1 | usize::MAX)
}

#[repr(C)]
pub struct SignalInfo {
    number_and_errno: [c_int; 2],
    code: c_int,
}

impl SignalInfo {
    pub fn is_single_step(&self) -> bool {
        self.code == 2
    }
}

/// The start of `ucontext_t`.
#[repr(C)]
pub struct SignalContext {
    flags_link_and_stack: [u64; 5],
    registers: [u64; 32],
    mask: u64,
}

impl SignalContext {
    pub fn pc(&self) -> usize {
        self.registers[16] as usize
    }

    /// The general registers in the processor's numbering.
    pub fn general_registers(&self) -> [u64; 16] {
        [13, 14, 12, 11, 15, 10, 9, 8, 0, 1, 2, 3, 4, 5, 6, 7].map(|index| self.registers[index])
    }

    pub fn stop_single_step(&mut self) {
        self.registers[17] &= !TRAP_FLAG;
    }

    /// Has the handler's return, and not the guard, put the old mask back.
    pub fn unblock_on_return(&mut self, blocked: SignalsBlocked) {
        self.mask = blocked.0;
        core::mem::forget(blocked);
    }
}

fn change_mask(how: usize, mask: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: rt_sigprocmask reads one set and writes one.
    unsafe { syscall(14, [how, &raw const mask as usize, &raw mut old as usize, 8]) };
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
    unsafe { syscall(234, [super::process_id() as usize, super::thread_id() as usize, signal as usize]) };
}

/// Keeps signals from this thread while it lives.
pub struct SignalsBlocked(u64);

impl SignalsBlocked {
    pub fn new() -> Self {
        Self(change_mask(0, !FAULTS))
    }

    pub fn was_blocked(&self, signal: c_int) -> bool {
        self.0 >> (signal - 1) & 1 != 0
    }
}

impl Drop for SignalsBlocked {
    fn drop(&mut self) {
        change_mask(2, self.0);
    }
}
