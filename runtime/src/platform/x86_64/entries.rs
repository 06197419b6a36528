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

/// Defines `__kcsan_check_NAME` with each size and `_range` after it, for LLVM's `preserve_most` convention.
/// They count the thread's first word down and look at the filter as the other hooks do, and may go on to
/// `$slowly(address, size, kind, return address, frame)`.
macro_rules! register_keeping_checks {
    ($slowly:path, $lines:path, $line_count:expr, $line_bytes:expr, $armed:path; $($name:literal $kind:expr;)*) => {
        core::arch::global_asm!(
            ".pushsection .text", ".subsection 0", ".balign 16",
            // r11 holds the kind, and above it the size unless that is in rsi.
            ".globl __kcsan_keeping_registers", ".hidden __kcsan_keeping_registers", "__kcsan_keeping_registers:",
            "push rbp", "mov rbp, rsp",
            ".irp r, rax, rcx, rdx, rsi, rdi, r8, r9, r10", "push \\r", ".endr",
            "mov rcx, [rbp + 8]", "mov r8, [rbp]", "movzx edx, r11w", "shr r11d, 16", "cmovnz rsi, r11", "call {}",
            ".irp r, r10, r9, r8, rdi, rsi, rdx, rcx, rax, rbp", "pop \\r", ".endr",
            "ret", ".popsection",
            sym $slowly,
        );
        $(core::arch::global_asm!(
            ".pushsection .text", ".subsection 0",
            ".irp size, 1, 2, 4, 8, 16, _range", ".balign 64",
            concat!(".globl __kcsan_check_", $name, "\\size"),
            concat!(".type __kcsan_check_", $name, "\\size, @function"),
            concat!("__kcsan_check_", $name, "\\size:"),
            "mov r11, qword ptr [rip + __kcsan_thread@gottpoff]", "dec dword ptr fs:[r11]", "js 2f",
            ".ifc \\size, _range",
            "cmp dword ptr [rip + {armed}], 0", "jne 2f", "ret", "2: mov r11d, {kind}",
            ".else",
            "push rax", "mov eax, edi", "shr eax, {shift}", "and eax, {mask}", "lea r11, [rip + {lines}]",
            "cmp word ptr [r11 + 2 * rax], 0", "pop rax", "jne 2f", "ret", "2: mov r11d, \\size * 65536 + {kind}",
            ".endif",
            "jmp __kcsan_keeping_registers", ".endr", ".popsection",
            armed = sym $armed, lines = sym $lines, kind = const $kind,
            shift = const $line_bytes.ilog2(), mask = const $line_count - 1,
        );)*
    };
}

pub(crate) use register_keeping_checks;
