//! `mmap` and `munmap`, which count as an allocation and a free.

use core::ffi::c_int;

use super::quarantine;
use crate::detect::order;
use crate::dispatch;
use crate::platform::{self, PAGE_BYTES};
use crate::state::thread;

const FAILED: usize = usize::MAX;
const SHARED: c_int = 1;

unsafe extern "C" {
    fn __real_mmap(
        address: usize,
        size: usize,
        rights: c_int,
        flags: c_int,
        file: c_int,
        offset: i64,
    ) -> usize;
    fn __real_munmap(address: usize, size: usize) -> c_int;
}

/// Maps again while the quarantine rejects the place, a few times at most.
///
/// # Safety
/// `real` makes a new mapping of `size` bytes at a place of the kernel's choice.
unsafe fn map_elsewhere(size: usize, real: impl Fn() -> usize) -> usize {
    let (mut rejected, mut mapped) = ([FAILED; 8], real());
    for entry in &mut rejected {
        if mapped == FAILED || !quarantine::rejects(mapped, size) {
            break;
        }
        match real() {
            FAILED => break,
            other => *entry = core::mem::replace(&mut mapped, other),
        }
    }
    for address in rejected.into_iter().filter(|&address| address != FAILED) {
        // SAFETY: the program has never seen this mapping.
        unsafe { __real_munmap(address, size) };
    }
    mapped
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_mmap(
    address: usize,
    size: usize,
    rights: c_int,
    flags: c_int,
    file: c_int,
    offset: i64,
) -> usize {
    // SAFETY: the program's own call.
    let real = || unsafe { __real_mmap(address, size, rights, flags, file, offset) };
    // std maps a stack for signals as each thread starts, and the program never learns that address.
    if !order::is_followed(thread::local()) {
        return real();
    }
    let mapped = match (flags & SHARED, address) {
        // SAFETY: with no address given, the kernel chooses.
        (0, 0) => unsafe { map_elsewhere(size, real) },
        (0, _) => real(),
        _ => order::map_shared(size, || Some(real()).filter(|&mapped| mapped != FAILED)).unwrap_or(FAILED),
    };
    if mapped != FAILED {
        if thread::local().context().in_allocator == 0 {
            // Uninstrumented code may have unmapped the place.
            dispatch::enter(|_, local| order::acquire_uninstrumented(local));
        }
        // Other threads may rightly know an address that the program chose.
        dispatch::allocate(mapped, size.next_multiple_of(PAGE_BYTES), (address == 0).then(platform::caller));
    }
    mapped
}

// On 64 bits the two are one function. A jump keeps the caller's return address.
core::arch::global_asm!(
    ".pushsection .text",
    ".subsection 0",
    ".balign 4",
    ".globl __wrap_mmap64",
    ".type __wrap_mmap64,@function",
    "__wrap_mmap64:",
    platform::jump!(),
    ".popsection",
    sym __wrap_mmap,
);

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_munmap(address: usize, size: usize) -> c_int {
    const ADDRESS_SPACE: usize = 1 << 56;
    // The kernel refuses any other range.
    let is_valid =
        address.is_multiple_of(PAGE_BYTES) && (1..ADDRESS_SPACE).contains(&size) && address < ADDRESS_SPACE;
    if is_valid && order::checks_accesses() && order::is_followed(thread::local()) {
        dispatch::free(address, size.next_multiple_of(PAGE_BYTES), platform::caller());
        dispatch::enter(|_, local| order::unmap(local, size));
    }
    // SAFETY: the program's own call.
    let result = unsafe { __real_munmap(address, size) };
    if result == 0 {
        order::unmap_shared(address, size);
    }
    result
}
