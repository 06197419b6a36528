//! System calls that are made by number, as rustix makes them, and that wait or read a clock.

use core::ffi::c_int;

use super::environment::random_bytes;
use super::{as_step, io, time};
use crate::detect::order;
use crate::platform::call;
use crate::schedule;
use crate::state::thread;

/// Returns what libc's `syscall` would, if the scheduler has settled the call.
///
/// # Safety
/// The arguments are those of the program's own call.
#[inline(always)]
pub unsafe fn before(number: usize, arguments: [usize; 6]) -> Option<isize> {
    let [a, b, c, ..] = arguments;
    // SAFETY: by the contract.
    unsafe {
        match number {
            call::GETRANDOM => random_bytes(a, b),
            call::SCHED_YIELD => time::yield_now().map(|_| 0),
            call::CLOCK_GETTIME => time::clock_gettime(a as c_int, b).map(|_| 0),
            call::NANOSLEEP => time::sleep_on_clock(0, a).map(|_| 0),
            // An absolute time may be from the vDSO, whose clocks are real.
            call::CLOCK_NANOSLEEP if b as c_int == 0 => time::sleep_on_clock(0, c).map(|_| 0),
            call::MEMBARRIER => as_step(0, |_| schedule::flush_stores()).and(None),
            // That nothing was ready tells the thread of what others have done, as any other result would.
            _ => wait(number, arguments)
                .map(usize::cast_signed)
                .inspect(|_| order::enter_uninstrumented(thread::local())),
        }
    }
}

/// Waits until the call can go through. Returns its result if its time runs out first.
#[inline(always)]
unsafe fn wait(number: usize, [a, b, c, d, ..]: [usize; 6]) -> Option<usize> {
    const TIMER_VALUE: usize = size_of::<[u64; 2]>();
    // SAFETY: as in `before`.
    unsafe {
        match number {
            call::READ | call::READV | call::ACCEPT | call::ACCEPT4 => io::await_input(a, 0),
            call::RECVFROM => io::await_input(a, d),
            call::RECVMSG => io::await_input(a, c),
            call::WRITE | call::WRITEV => io::await_room(a, 0),
            call::SENDTO => io::await_room(a, d),
            call::SENDMSG => io::await_room(a, c),
            call::POLL => io::poll(a, b, c),
            call::PPOLL => io::ppoll(a, b, c),
            call::EPOLL_WAIT | call::EPOLL_PWAIT => io::epoll_wait(a, d),
            call::EPOLL_PWAIT2 => io::epoll_pwait2(a, d),
            call::WAITID => (io::await_child([a, b], d), None).1,
            call::FLOCK => {
                // The scheduler's probe may take the lock, so the release comes first.
                order::enter_uninstrumented(thread::local());
                (io::await_file_lock(a, b), None).1
            }
            // A time of zero stops the timer.
            call::TIMERFD_SETTIME if c != 0 && time::nanoseconds(c + TIMER_VALUE) != 0 => {
                as_step(0, |_| schedule::note_kernel_timer()).and(None)
            }
            _ => None,
        }
    }
}
