//! Entries for callers that expect every register to be kept, and the stack as a call leaves it.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::cpu::code_address;

/// Whether the processor has scalable vectors. Relaxed: start-up writes it.
pub static HAS_SVE: AtomicBool = AtomicBool::new(false);

/// Learns which registers there are to keep.
pub fn prepare_entries() {
    const CAPABILITIES: usize = 16;
    const SVE: usize = 1 << 22;
    unsafe extern "C" {
        safe fn getauxval(key: usize) -> usize;
    }
    HAS_SVE.store(getauxval(CAPABILITIES) & SVE != 0, Relaxed);
}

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
                "mov x0, x17", "add x1, sp, #704", "mov x2, x30",
                "adrp x9, {has_sve}", "ldrb w9, [x9, :lo12:{has_sve}]", "cbnz w9, 3f",
                $crate::platform::each_vector!("str q\\n, [sp, #(192 + 16 * \\n)]"),
                "bl {note}",
                $crate::platform::each_vector!("ldr q\\n, [sp, #(192 + 16 * \\n)]"),
                "b 4f",
                // Writing a 128-bit register clears the rest of the scalable one that holds it.
                "3:", ".arch_extension sve", "addvl sp, sp, #-32", "addvl sp, sp, #-2",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "str p\\n, [sp, #\\n, mul vl]", ".endr",
                $crate::platform::each_vector!("str z\\n, [sp, #(2 + \\n), mul vl]"),
                "bl {note}",
                $crate::platform::each_vector!("ldr z\\n, [sp, #(2 + \\n), mul vl]"),
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "ldr p\\n, [sp, #\\n, mul vl]", ".endr",
                ".arch_extension nosve", "mov sp, x29",
                "4:", "mov x17, x0",
                "ldr x0, [sp, #176]", "msr nzcv, x0",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,18", "ldr x\\n, [sp, #(16 + 8 * \\n)]", ".endr",
                // A copy of the return address that stayed behind would look like a call in progress.
                "ldp x29, x30, [sp]", "str xzr, [sp, #8]", "add sp, sp, #704", $end,
                on = sym $on, note = sym $note, has_sve = sym $crate::platform::HAS_SVE,
            )
        }
    };
}

pub(crate) use preserving_entry;

/// Repeats an instruction with each vector register's number for `\n`.
macro_rules! each_vector {
    ($instruction:literal) => {
        concat!(
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31\n",
            $instruction,
            "\n.endr"
        )
    };
}

pub(crate) use each_vector;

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

/// No call is switched off here, so the pass uses the ordinary hooks.
macro_rules! register_keeping_checks {
    ($slowly:path, $lines:path, $line_count:expr, $line_bytes:expr, $armed:path; $($name:literal $kind:expr;)*) => {
        const _: fn() = || _ = ($slowly, &$lines, $line_count, $line_bytes, &$armed);
    };
}

pub(crate) use register_keeping_checks;
