//! System calls that concern the clocks: those made by number, and those that map memory.

use core::ffi::c_int;

use super::scheduled;
use super::uninstrumented;
use crate::detect::order;
use crate::platform::call;
use crate::schedule;
use crate::state::session::Session;
use crate::wire::limitation;

unsafe extern "C" {
    fn __real_syscall(number: usize, ...) -> isize;
    fn __real_mmap(
        address: usize,
        size: usize,
        rights: c_int,
        flags: c_int,
        file: c_int,
        offset: i64,
    ) -> isize;
    fn __real_munmap(address: usize, size: usize) -> c_int;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_syscall(
    number: usize,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> isize {
    /// Waits, wakes and requeues, which write nothing. A wait may end by itself, so it orders nothing.
    const QUIET_FUTEX_OPERATIONS: [usize; 6] = [0, 1, 3, 4, 9, 10];
    /// Those that make other threads execute a fence.
    const BARRIER_COMMANDS: [u32; 5] = [1, 2, 8, 32, 128];
    // SAFETY: the program's own arguments.
    let scheduled = unsafe {
        match number {
            call::FUTEX => scheduled::futex::futex([a, b, c, d, e, f]),
            call::GETRANDOM => scheduled::random_bytes(a, b),
            call::SCHED_YIELD => scheduled::time::yield_now().map(|_| 0),
            call::CLOCK_GETTIME => scheduled::time::clock_gettime(a as c_int, b).map(|_| 0),
            call::MEMBARRIER => scheduled::as_step(0, |_| schedule::flush_stores()).and(None),
            _ => None,
        }
    };
    if let Some(result) = scheduled {
        return result;
    }
    match number {
        call::FUTEX if QUIET_FUTEX_OPERATIONS.contains(&(b & 0x7f)) => {}
        call::GETTID
        | call::GETPID
        | call::GETRANDOM
        | call::GETCPU
        | call::SCHED_YIELD
        | call::CLOCK_GETTIME => {}
        call::STATX => uninstrumented::enter_kernel(),
        call::MEMBARRIER if BARRIER_COMMANDS.contains(&(a as u32)) => {
            Session::get().inspect(|&session| order::give_up(session, limitation::MEMBARRIER));
        }
        _ => uninstrumented::enter_uninstrumented(),
    }
    // SAFETY: the program's own call. Arguments that it did not pass are read and ignored, as in libc.
    unsafe { __real_syscall(number, a, b, c, d, e, f) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_mmap(
    address: usize,
    size: usize,
    rights: c_int,
    flags: c_int,
    file: c_int,
    offset: i64,
) -> isize {
    const SHARED: c_int = 1;
    // Another process, another view of the same pages or a write to their file may then pass on any release.
    if flags & SHARED != 0 {
        order::begin_unseen_sync();
    }
    // SAFETY: the program's own call.
    let mapped = unsafe { __real_mmap(address, size, rights, flags, file, offset) };
    if mapped != -1 {
        order::forget(mapped as usize, size);
    }
    mapped
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_mmap64(
    address: usize,
    size: usize,
    rights: c_int,
    flags: c_int,
    file: c_int,
    offset: i64,
) -> isize {
    // SAFETY: on 64 bits the two are one function.
    unsafe { __wrap_mmap(address, size, rights, flags, file, offset) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_munmap(address: usize, size: usize) -> c_int {
    order::forget(address, size);
    // SAFETY: the program's own call.
    unsafe { __real_munmap(address, size) }
}
