//! System calls that are made by number.

use core::ffi::c_int;

use super::kernel::{self, Use};
use super::{futex, scheduled, uninstrumented};
use crate::detect::order;
use crate::platform::call;
use crate::schedule;
use crate::state::descriptors;

unsafe extern "C" {
    fn __real_syscall(number: usize, ...) -> isize;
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
    /// Those that make other threads execute a fence.
    const BARRIER_COMMANDS: [u32; 5] = [1, 2, 8, 32, 128];
    // SAFETY: the program's own arguments.
    let scheduled = unsafe {
        match number {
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
    // SAFETY: the program's own call. Arguments that it did not pass are read and ignored, as in libc.
    let real = || unsafe { __real_syscall(number, a, b, c, d, e, f) };
    match number {
        call::FUTEX => {
            // SAFETY: the program's own arguments.
            let real = || unsafe { scheduled::futex::futex([a, b, c, d, e, f]) }.unwrap_or_else(real);
            return futex::call(a, b, c as u32, real);
        }
        call::GETTID
        | call::GETPID
        | call::GETRANDOM
        | call::GETCPU
        | call::SCHED_YIELD
        | call::CLOCK_GETTIME => {}
        call::STATX => {
            kernel::step();
            return kernel::on_unknown(Use::Inspect, || real() as usize) as isize;
        }
        call::CLONE | call::CLONE3 => {
            descriptors::expose_all();
            uninstrumented::enter_uninstrumented();
        }
        // A thread of the kernel's may poll the rings, wherever they are mapped.
        call::IO_URING_SETUP => {
            order::begin_unseen_sync();
            uninstrumented::enter_uninstrumented();
        }
        call::MEMBARRIER => return order::membarrier(BARRIER_COMMANDS.contains(&(a as u32)), real),
        _ => uninstrumented::enter_uninstrumented(),
    }
    real()
}
