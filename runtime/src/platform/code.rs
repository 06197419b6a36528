//! The runtime's own storage and code, and the program's code that calls it.

use super::processor;

/// Small enough for the room that glibc keeps for libraries loaded with `dlopen`.
pub const THREAD_STORAGE_BYTES: usize = 256;

core::arch::global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    ".balign 64",
    ".globl __kcsan_thread",
    ".hidden __kcsan_thread",
    "__kcsan_thread: .zero {bytes}",
    ".popsection",
    // Module-level assembly comes before every function, and subsection 1 after them all.
    ".pushsection .text",
    ".globl __kcsan_text_start, __kcsan_text_end",
    ".hidden __kcsan_text_start, __kcsan_text_end",
    "__kcsan_text_start: nop",
    ".subsection 1",
    "__kcsan_text_end: nop",
    ".subsection 0",
    ".popsection",
    bytes = const THREAD_STORAGE_BYTES,
);

#[inline(always)]
pub fn is_runtime_code(pc: usize) -> bool {
    processor::runtime_code().contains(&pc)
}

/// The program's code that called a hook.
#[derive(Clone, Copy)]
pub struct Caller {
    /// The return address.
    pub pc: usize,
    pub frame: usize,
}

/// The caller of the function that this is inlined into.
#[inline(always)]
pub fn caller() -> Caller {
    let (pc, frame) = processor::return_address_and_frame();
    Caller { pc, frame }
}

/// Without the top byte, which a processor may ignore and a program may use as a tag.
#[inline(always)]
pub fn untagged(address: usize) -> usize {
    address << 8 >> 8
}
