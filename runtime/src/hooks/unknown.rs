//! What marked code calls before it runs code that has no hooks.

use core::arch::naked_asm;

/// The constructor of a marked object.
#[unsafe(no_mangle)]
extern "C" fn __kcsan_init() {
    super::start::__tsan_init();
}

/// Comes right before a system call that the runtime stands in front of.
pub(super) fn enter_kernel() {}

/// Comes right before a call of libc that may take locks.
pub(super) fn enter_unknown() {}

/// Goes on to the function in r11.
#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn __kcsan_unknown_call() {
    naked_asm!("jmp r11")
}

macro_rules! notes {
    ($($name:ident)*) => {$(
        /// Preserves every register and the flags.
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        extern "C" fn $name() {
            naked_asm!("ret")
        }
    )*};
}

notes!(__kcsan_system_call __kcsan_assembly __kcsan_unknown_function);
