//! Registers and instructions.

use core::arch::asm;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// The bits of an address that loads and stores always ignore.
pub const IGNORED_ADDRESS_BITS: usize = 0;

/// Whether programs acquire by a relaxed load and a compiler fence. Here a real acquire costs no more.
pub const CONSUMES_BY_COMPILER_FENCE: bool = false;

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

pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: only reads what is constant for the thread.
    unsafe { asm!("mov {}, qword ptr fs:[0]", out(reg) pointer, options(pure, nomem, nostack)) };
    pointer
}

pub fn runtime_code() -> core::ops::Range<usize> {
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
    start..end
}

/// The return address of the function that this is inlined into, and its caller's frame.
#[inline(always)]
pub fn return_address_and_frame() -> (usize, usize) {
    let (pc, frame);
    // SAFETY: the runtime is built with frame pointers. Writing the callee-saved r12 makes the
    // compiler finish the prologue first, however far it has moved it from the function's entry.
    unsafe {
        asm!("mov r12, [rbp + 8]", "mov {}, [rbp]", out(reg) frame, out("r12") pc, options(readonly));
    }
    (pc, frame)
}

#[inline(always)]
pub fn frame_pointer() -> usize {
    let pointer;
    // SAFETY: only reads a register. Writing r12 makes the compiler finish the prologue first.
    unsafe { asm!("mov r12, rbp", out("r12") pointer, options(nomem)) };
    pointer
}

/// A saved return address, as the address of code.
#[inline(always)]
pub fn code_address(saved: usize) -> usize {
    saved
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
    const AVX: u32 = 1 << 28;
    // SAFETY: by the contract. Intel and AMD make an aligned vector load atomic if they have AVX.
    unsafe {
        if features() & AVX == 0 {
            return compare_exchange_128(place, 0, 0);
        }
        let value: core::arch::x86_64::__m128i;
        asm!("movdqa {}, [{}]", out(xmm_reg) value, in(reg) place, options(nostack));
        core::mem::transmute(value)
    }
}

/// Runs `work`, compiled for SSE4.1 if the processor has that. AVX would clobber registers that our entries do not save.
#[inline(always)]
pub fn with_vector_maximum(work: impl FnOnce()) {
    const SSE_4_1: u32 = 1 << 19;
    #[target_feature(enable = "sse4.1")]
    fn with_sse_4_1(work: impl FnOnce()) {
        work();
    }
    // SAFETY: the processor has the feature.
    if features() & SSE_4_1 != 0 { unsafe { with_sse_4_1(work) } } else { work() }
}

/// What the first leaf of `cpuid` gives in ecx, with its lowest bit set.
#[inline(always)]
fn features() -> u32 {
    static FEATURES: AtomicU32 = AtomicU32::new(0);
    // Relaxed: every thread would compute the same answer.
    if FEATURES.load(Relaxed) == 0 {
        let features: u32;
        // SAFETY: only reads the processor's features. The compiler reserves rbx, so it is kept.
        unsafe {
            asm!("mov {0}, rbx", "cpuid", "mov rbx, {0}", out(reg) _,
                inout("eax") 1 => _, out("ecx") features, out("edx") _, options(nomem, nostack));
        }
        FEATURES.store(features | 1, Relaxed);
    }
    FEATURES.load(Relaxed)
}
