//! Entries for callers that expect every register to be kept, and the stack as a call leaves it.

/// Defines `$name`, which calls `$note(r11, stack pointer, return address)` while the byte `$on` is not
/// zero. It keeps all registers but the flags, and puts the result in r11. Then it returns, or goes on
/// to r11.
macro_rules! preserving_entry {
    ($name:ident, $on:path, $note:path, returns) => { $crate::platform::preserving_entry!($name, $on, $note, "ret"); };
    ($name:ident, $on:path, $note:path, goes_on) => { $crate::platform::preserving_entry!($name, $on, $note, "jmp r11"); };
    ($name:ident, $on:path, $note:path, $end:literal) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        extern "C" fn $name() {
            core::arch::naked_asm!(
                "cmp byte ptr [rip + {on}], 0", "je 2f",
                "push rbp", "mov rbp, rsp",
                ".irp r, rax, rcx, rdx, rsi, rdi, r8, r9, r10", "push \\r", ".endr",
                "and rsp, -16", "sub rsp, 256",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "movaps [rsp + 16 * \\n], xmm\\n", ".endr",
                "mov rdi, r11", "lea rsi, [rbp + 8]", "mov rdx, [rsi]", "call {note}", "mov r11, rax",
                ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "movaps xmm\\n, [rsp + 16 * \\n]", ".endr",
                "lea rsp, [rbp - 64]",
                ".irp r, r10, r9, r8, rdi, rsi, rdx, rcx, rax, rbp", "pop \\r", ".endr",
                "2:", $end,
                on = sym $on, note = sym $note,
            )
        }
    };
}

pub(crate) use preserving_entry;

/// The entries are the same on every processor.
pub fn prepare_entries() {}

/// The instruction that goes on to another function, for assembly.
macro_rules! jump {
    () => {
        "jmp {}"
    };
}

pub(crate) use jump;

/// From the stack pointer at an entry that a function calls first of all, to that at its own entry.
pub const ANNOUNCEMENT_BYTES: usize = 8;

/// Whether a call that began with this stack pointer and return address may not have returned.
///
/// # Safety
/// The stack can be read from `lowest` to a word past `stack`.
#[inline(always)]
pub unsafe fn is_call_active(stack: usize, return_address: usize, _lowest: usize) -> bool {
    // SAFETY: by the contract. The return address stays where the call put it.
    unsafe { (stack as *const usize).read_volatile() == return_address }
}

/// The stack pointer at the entry of the function whose frame this is.
pub fn stack_at_entry(frame: usize) -> usize {
    frame + 8
}
