//! What else would make two runs of one schedule differ: random bytes, and the processors of the machine.

use core::ffi::c_int;

use super::as_step;
use crate::hooks::buffers;
use crate::schedule;
use crate::state::thread;

/// Thread pools size themselves by this. A container's quota may lower a higher count, and a replay would differ.
const PROCESSORS: usize = 2;

unsafe extern "C" {
    fn __real_getrandom(buffer: usize, size: usize, flags: u32) -> isize;
    fn __real_getentropy(buffer: usize, size: usize) -> c_int;
    fn __real_sched_getaffinity(process: c_int, size: usize, set: usize) -> c_int;
    fn __real_sched_getcpu() -> c_int;
    fn __real_sysconf(name: c_int) -> isize;
}

/// # Safety
/// So many bytes at `buffer` can be written.
#[inline(always)]
pub unsafe fn random_bytes(buffer: usize, size: usize) -> Option<isize> {
    as_step(0, |_| {
        let mut random = schedule::entropy();
        // SAFETY: by the contract.
        (0..size).for_each(|index| unsafe { ((buffer + index) as *mut u8).write(random.below(256) as u8) });
        size as isize
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn __wrap_getrandom(buffer: usize, size: usize, flags: u32) -> isize {
    // SAFETY: the program's own call and pointer.
    let result =
        unsafe { random_bytes(buffer, size).unwrap_or_else(|| __real_getrandom(buffer, size, flags)) };
    buffers::write(buffer, result.max(0) as usize);
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_getentropy(buffer: usize, size: usize) -> c_int {
    // SAFETY: the program's own call and pointer.
    let result = unsafe { random_bytes(buffer, size).map_or_else(|| __real_getentropy(buffer, size), |_| 0) };
    buffers::write(buffer, if result == 0 { size } else { 0 });
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_sched_getaffinity(process: c_int, size: usize, set: usize) -> c_int {
    // SAFETY: the program's own call, which has written the whole set if it succeeded.
    unsafe {
        let result = __real_sched_getaffinity(process, size, set);
        if result == 0 && schedule::controls(thread::local()) {
            (set as *mut u8).write_bytes(0, size);
            (set as *mut u8).write((1 << PROCESSORS) - 1);
        }
        result
    }
}

/// One thread runs at a time, so all may as well be on the first processor.
#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_sched_getcpu() -> c_int {
    // SAFETY: the program's own call.
    if schedule::controls(thread::local()) { 0 } else { unsafe { __real_sched_getcpu() } }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_sysconf(name: c_int) -> isize {
    const PROCESSORS_ONLINE: c_int = 84;
    match name == PROCESSORS_ONLINE && schedule::controls(thread::local()) {
        true => PROCESSORS as isize,
        // SAFETY: the program's own call.
        false => unsafe { __real_sysconf(name) },
    }
}
