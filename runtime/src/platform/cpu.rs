//! Registers and instructions.

use core::arch::{asm, global_asm};
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

/// Small enough for the room that glibc keeps for libraries loaded with `dlopen`.
pub const THREAD_STORAGE_BYTES: usize = 192;
pub const PAGE_BYTES: usize = 4096;

global_asm!(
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
    "__kcsan_text_start: int3",
    ".subsection 1",
    "__kcsan_text_end: int3",
    ".subsection 0",
    ".popsection",
    bytes = const THREAD_STORAGE_BYTES,
);

/// This thread's zero-initialised storage. It needs no allocation and has no destructor.
#[inline(always)]
pub fn thread_storage() -> *mut u8 {
    let address;
    // SAFETY: the ABI's initial-exec sequence, which reads only what is constant for the thread.
    unsafe {
        asm!(
            "mov {0}, qword ptr fs:[0]",
            "add {0}, qword ptr [rip + __kcsan_thread@gottpoff]",
            out(reg) address,
            options(pure, nomem, nostack),
        );
    }
    address
}

pub fn is_runtime_code(pc: usize) -> bool {
    let (start, end): (usize, usize);
    // SAFETY: only computes two addresses.
    unsafe {
        asm!(
            "lea {}, [rip + __kcsan_text_start]",
            "lea {}, [rip + __kcsan_text_end]",
            out(reg) start,
            out(reg) end,
            options(pure, nomem, nostack),
        );
    }
    (start..end).contains(&pc)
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
    let (pc, frame);
    // SAFETY: the runtime is built with frame pointers. Writing the callee-saved r12 makes the
    // compiler finish the prologue first, however far it has moved it from the function's entry.
    unsafe {
        asm!("mov r12, [rbp + 8]", "mov {}, [rbp]", out(reg) frame, out("r12") pc, options(readonly));
    }
    Caller { pc, frame }
}

#[inline(always)]
pub fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: only reads a register.
    unsafe { asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags)) };
    pointer
}

/// A cheap clock in units of 1024 cycles, which wraps after about half an hour.
#[inline(always)]
pub fn ticks() -> u32 {
    // SAFETY: every x86-64 processor has the instruction.
    (unsafe { core::arch::x86_64::_rdtsc() } >> 10) as u32
}

pub(super) const TRAP_FLAG: u64 = 0x100;

/// Makes every further instruction of this thread raise `SIGTRAP`, or stops that.
#[inline(always)]
pub fn single_step(on: bool) {
    // SAFETY: changes one flag. The caller has installed the handler before it sets it.
    unsafe {
        asm!("pushfq", "and qword ptr [rsp], {keep}", "or [rsp], {set}", "popfq",
            keep = const !(TRAP_FLAG as i32), set = in(reg) if on { TRAP_FLAG } else { 0 });
    }
}

/// Whether the instruction enters the kernel or lets the program see or change the trap flag.
///
/// # Safety
/// `pc` is the next instruction of this thread.
pub unsafe fn defeats_single_step(pc: *const u8) -> bool {
    // SAFETY: an instruction that starts with 0x0f has a second byte.
    unsafe {
        matches!(*pc, 0x9c | 0x9d | 0xcc | 0xcd | 0xcf) || (*pc == 0x0f && matches!(*pc.add(1), 0x05 | 0x34))
    }
}

/// Returns the value that was found.
///
/// # Safety
/// `place` is valid and aligned to 16 bytes.
pub unsafe fn compare_exchange_128(place: *mut u128, expected: u128, new: u128) -> u128 {
    let (low, high): (u64, u64);
    // SAFETY: by the contract. The compiler reserves rbx, so it is swapped in and out.
    unsafe {
        asm!("xchg rsi, rbx", "lock cmpxchg16b [rdi]", "mov rbx, rsi",
            in("rdi") place, inout("rsi") new as u64 => _, in("rcx") (new >> 64) as u64,
            inout("rax") expected as u64 => low, inout("rdx") (expected >> 64) as u64 => high,
            options(nostack));
    }
    u128::from(high) << 64 | u128::from(low)
}

/// Reads 16 bytes at once without writing, as read-only memory needs, if the processor can.
///
/// # Safety
/// `place` is valid and aligned to 16 bytes.
pub unsafe fn load_128(place: *mut u128) -> u128 {
    static HAS_AVX: AtomicU8 = AtomicU8::new(0);
    // Relaxed: every thread would compute the same answer.
    if HAS_AVX.load(Relaxed) == 0 {
        let features: u32;
        // SAFETY: only reads the processor's features. The compiler reserves rbx, so it is kept.
        unsafe {
            asm!("mov {0}, rbx", "cpuid", "mov rbx, {0}", out(reg) _,
                inout("eax") 1 => _, out("ecx") features, out("edx") _, options(nomem, nostack));
        }
        HAS_AVX.store(1 + (features >> 28 & 1) as u8, Relaxed);
    }
    // SAFETY: by the contract. Intel and AMD make an aligned vector load atomic if they have AVX.
    unsafe {
        if HAS_AVX.load(Relaxed) != 2 {
            return compare_exchange_128(place, 0, 0);
        }
        let value: core::arch::x86_64::__m128i;
        asm!("movdqa {}, [{}]", out(xmm_reg) value, in(reg) place, options(nostack));
        core::mem::transmute(value)
    }
}

/// A direct call, which one byte turns into `test eax, imm32`. That is as long and only changes the
/// flags, which a call may too. So a thread may run it in either form while another switches it.
#[derive(Clone, Copy)]
pub struct CallSite(pub usize);

impl CallSite {
    const CALL: u8 = 0xe8;
    const TEST: u8 = 0xa9;
    const BYTES: usize = 5;

    /// The call that returns to `pc`, if it goes straight to the runtime from within `text`.
    pub fn before(pc: usize, text: &core::ops::Range<usize>) -> Option<Self> {
        let site = pc.wrapping_sub(Self::BYTES);
        if !text.contains(&site) || !text.contains(&pc) {
            return None;
        }
        // SAFETY: all five bytes are in the mapped text.
        let (opcode, distance) =
            unsafe { (*(site as *const u8), ((site + 1) as *const i32).read_unaligned()) };
        (opcode == Self::CALL && is_runtime_code(pc.wrapping_add_signed(distance as isize)))
            .then_some(Self(site))
    }

    /// # Safety
    /// The text is writable, and the hook returns nothing and does nothing that the program needs.
    pub unsafe fn switch(self, calls: bool) {
        // SAFETY: by the contract. Relaxed: a core may run the old form for a while at no harm.
        unsafe { AtomicU8::from_ptr(self.0 as *mut u8) }
            .store(if calls { Self::CALL } else { Self::TEST }, Relaxed);
    }
}
