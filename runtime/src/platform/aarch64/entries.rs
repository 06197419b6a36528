//! Entries for callers that expect every register to be kept, and the stack as a call leaves it.

use super::cpu::code_address;

/// Defines `$name`, which calls `$note(x17, stack pointer, return address)` while the byte `$on` is not
/// zero. It keeps the flags and all registers, and puts the result in x17. Then it returns, or goes on to
/// x17.
macro_rules! preserving_entry {
    ($name:ident, $on:path, $note:path, returns) => { $crate::platform::preserving_entry!($name, $on, $note, "ret"); };
    ($name:ident, $on:path, $note:path, goes_on) => { $crate::platform::preserving_entry!($name, $on, $note, "br x17"); };
    ($name:ident, $on:path, $note:path, $end:literal) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        extern "C" fn $name() {
            core::arch::naked_asm!(
                "hint 34",
                "str x0, [sp, #-16]!", "adrp x0, {on}", "ldrb w0, [x0, :lo12:{on}]", "cbnz w0, 2f",
                "ldr x0, [sp], #16", $end,
                "2:", "ldr x0, [sp], #16", "sub sp, sp, #704", "stp x29, x30, [sp]", "mov x29, sp",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,18", "str x\\n, [sp, #(16 + 8 * \\n)]", ".endr",
                "mrs x0, nzcv", "str x0, [sp, #176]",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                "str q\\n, [sp, #(192 + 16 * \\n)]", ".endr",
                "mov x0, x17", "add x1, sp, #704", "mov x2, x30", "bl {note}", "mov x17, x0",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31",
                "ldr q\\n, [sp, #(192 + 16 * \\n)]", ".endr",
                "ldr x0, [sp, #176]", "msr nzcv, x0",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,18", "ldr x\\n, [sp, #(16 + 8 * \\n)]", ".endr",
                // A copy of the return address that stayed behind would look like a call in progress.
                "ldp x29, x30, [sp]", "str xzr, [sp, #8]", "add sp, sp, #704", $end,
                on = sym $on, note = sym $note,
            )
        }
    };
}

pub(crate) use preserving_entry;

/// The instruction that goes on to another function, for assembly.
macro_rules! jump {
    () => {
        "hint 34\nb {}"
    };
}

pub(crate) use jump;

/// From the stack pointer at an entry that a function calls first of all, to that at its own entry.
/// The function has pushed its frame pointer and return address.
pub const ANNOUNCEMENT_BYTES: usize = 16;

/// Whether a call that began with this stack pointer and return address may not have returned.
///
/// # Safety
/// The stack can be read from `lowest` to a word past `stack`.
#[inline(always)]
pub unsafe fn is_call_active(stack: usize, return_address: usize, lowest: usize) -> bool {
    // A callee that calls on has saved the return address, and where in its frame is up to it.
    // SAFETY: by the contract.
    let word_at = |word: usize| unsafe { ((word * 8) as *const usize).read_volatile() };
    (lowest / 8..stack / 8).rev().any(|word| code_address(word_at(word)) == return_address)
}

/// At least the end of the frame record, which is all that `is_call_active` needs.
pub fn stack_at_entry(frame: usize) -> usize {
    frame + 16
}
