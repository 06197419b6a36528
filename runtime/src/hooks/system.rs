//! System calls that are made by number.

use super::kernel::{self, Use};
use super::{futex, scheduled, uninstrumented};
use crate::detect::order;
use crate::platform::{self, call};
use crate::schedule;
use crate::state::{descriptors, thread};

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
    // SAFETY: the program's own call.
    unsafe { system_call(number, [a, b, c, d, e, f]) }
}

/// Our pass calls this in place of the instruction. So it returns a negated error, and leaves `errno` alone.
#[unsafe(no_mangle)]
unsafe extern "C" fn __kcsan_raw_system_call(
    number: usize,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> isize {
    if !order::is_on() {
        // SAFETY: the program's own call.
        return unsafe { platform::syscall(number, [a, b, c, d, e, f]) };
    }
    let errno = platform::errno();
    // SAFETY: the program's own call.
    let result = match unsafe { system_call(number, [a, b, c, d, e, f]) } {
        -1 => -(platform::errno() as isize),
        result => result,
    };
    platform::fail_with(errno);
    result
}

/// # Safety
/// The arguments suit the call.
#[inline(always)]
unsafe fn system_call(number: usize, arguments: [usize; 6]) -> isize {
    /// Those that make other threads execute a fence.
    const BARRIER_COMMANDS: [u32; 5] = [1, 2, 8, 32, 128];
    let [a, b, c, d, e, f] = arguments;
    // SAFETY: by the contract.
    let settle = || unsafe { scheduled::numbered::before(number, arguments) };
    if let Some(result) = schedule::is_on().then(settle).flatten() {
        return result;
    }
    // SAFETY: the program's own call. Arguments that it did not pass are read and ignored, as in libc.
    let real = || unsafe { __real_syscall(number, a, b, c, d, e, f) };
    match number {
        call::FUTEX => {
            // SAFETY: the program's own arguments.
            let real = || unsafe { scheduled::futex::futex(arguments) }.unwrap_or_else(real);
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
        // The kernel runs no callback, so this lasts only until the next hook.
        _ => order::enter_uninstrumented(thread::local()),
    }
    real()
}
