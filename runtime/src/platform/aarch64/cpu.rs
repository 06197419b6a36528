//! Registers and instructions.

use core::arch::asm;

/// The bits of an address that loads and stores always ignore, and that the kernel may refuse.
pub const IGNORED_ADDRESS_BITS: usize = 0xff << 56;

/// Whether programs acquire by a relaxed load and a compiler fence, as crossbeam does here. The processor
/// orders what depends on the loaded value, and the clocks cannot tell what does.
pub const CONSUMES_BY_COMPILER_FENCE: bool = true;

/// This thread's zero-initialised storage. It needs no allocation and has no destructor.
#[inline(always)]
pub fn thread_storage() -> *mut u8 {
    let address;
    // SAFETY: the ABI's initial-exec sequence, which reads only what is constant for the thread.
    unsafe {
        asm!(
            "adrp {0}, :gottprel:__kcsan_thread",
            "ldr {0}, [{0}, :gottprel_lo12:__kcsan_thread]",
            "mrs {1}, tpidr_el0",
            "add {0}, {0}, {1}",
            out(reg) address,
            out(reg) _,
            options(pure, nomem, nostack),
        );
    }
    address
}

pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: only reads what is constant for the thread.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) pointer, options(pure, nomem, nostack)) };
    pointer
}

pub fn runtime_code() -> core::ops::Range<usize> {
    let (start, end): (usize, usize);
    // SAFETY: only computes two addresses.
    unsafe {
        asm!(
            "adrp {0}, __kcsan_text_start",
            "add {0}, {0}, :lo12:__kcsan_text_start",
            "adrp {1}, __kcsan_text_end",
            "add {1}, {1}, :lo12:__kcsan_text_end",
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
    // SAFETY: the runtime is built with frame pointers. Writing x30 and the callee-saved x20 makes the
    // compiler finish the prologue first. `hint 7` is `xpaclri`.
    unsafe {
        asm!("ldp x20, x30, [x29]", "hint 7", "mov {}, x30", out(reg) pc, out("x20") frame, out("x30") _, options(readonly));
    }
    (pc, frame)
}

#[inline(always)]
pub fn frame_pointer() -> usize {
    let pointer;
    // SAFETY: only reads a register. Writing x20 and x30 makes the compiler finish the prologue first.
    unsafe { asm!("mov x20, x29", out("x20") pointer, out("x30") _, options(nomem)) };
    pointer
}

/// A saved return address, without the signature that pointer authentication puts in its high bits.
#[inline(always)]
pub fn code_address(saved: usize) -> usize {
    let address;
    // SAFETY: `hint 7` is `xpaclri`, which changes x30 alone, and nothing on a processor without it.
    unsafe { asm!("hint 7", inout("x30") saved => address, options(pure, nomem, nostack, preserves_flags)) };
    address
}

#[inline(always)]
pub fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: only reads a register.
    unsafe { asm!("mov {}, sp", out(reg) pointer, options(nomem, nostack, preserves_flags)) };
    pointer
}

/// A cheap clock, which takes at least a few minutes to wrap.
#[inline(always)]
pub fn ticks() -> u32 {
    let count: u64;
    // SAFETY: Linux lets every program read the virtual counter.
    unsafe { asm!("mrs {}, cntvct_el0", out(reg) count, options(nomem, nostack, preserves_flags)) };
    (count >> 8) as u32
}

/// Returns the value that was found.
///
/// # Safety
/// `place` is valid, writable and aligned to 16 bytes.
pub unsafe fn compare_exchange_128(place: *mut u128, expected: u128, new: u128) -> u128 {
    let (low, high): (u64, u64);
    // SAFETY: by the contract. A pair is read at once only if a store to it succeeds, so a mismatch is
    // stored back.
    unsafe {
        asm!(
            "2:", "ldaxp {low}, {high}, [{place}]",
            "cmp {low}, {expected_low}", "ccmp {high}, {expected_high}, 0, eq",
            "csel {a}, {new_low}, {low}, eq", "csel {b}, {new_high}, {high}, eq",
            "stlxp {failed:w}, {a}, {b}, [{place}]", "cbnz {failed:w}, 2b",
            place = in(reg) place, low = out(reg) low, high = out(reg) high,
            expected_low = in(reg) expected as u64, expected_high = in(reg) (expected >> 64) as u64,
            new_low = in(reg) new as u64, new_high = in(reg) (new >> 64) as u64,
            a = out(reg) _, b = out(reg) _, failed = out(reg) _, options(nostack),
        );
    }
    u128::from(high) << 64 | u128::from(low)
}

/// # Safety
/// As for `compare_exchange_128`, which is also how compilers load 16 bytes for this target.
pub unsafe fn load_128(place: *mut u128) -> u128 {
    // SAFETY: by the contract.
    unsafe { compare_exchange_128(place, 0, 0) }
}

/// Every processor has the instruction.
#[inline(always)]
pub fn with_vector_maximum(work: impl FnOnce()) {
    work();
}
