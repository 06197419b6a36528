//! Clocks, sleeps and yields, in virtual time.

use core::ffi::c_int;

use super::as_step;
use crate::hooks::buffers;
use crate::platform;
use crate::schedule::{self, NEVER, Wait};
use crate::wire::schedule::WaitKind;

const SECOND: u64 = 1_000_000_000;

// The runtime declares `clock_gettime` for itself too.
#[allow(clashing_extern_declarations)]
unsafe extern "C" {
    fn __real_clock_gettime(clock: c_int, time: usize) -> c_int;
    fn __real_gettimeofday(time: usize, zone: usize) -> c_int;
    fn __real_time(copy: usize) -> u64;
    fn __real_nanosleep(time: usize, left: usize) -> c_int;
    fn __real_clock_nanosleep(clock: c_int, flags: c_int, time: usize, left: usize) -> c_int;
    fn __real_usleep(microseconds: u32) -> c_int;
    fn __real_sleep(seconds: u32) -> u32;
    fn __real_sched_yield() -> c_int;
}

/// A `timespec` in nanoseconds. A null one, or one of centuries, is `NEVER`.
///
/// # Safety
/// It is null or can be read. The same holds for the two functions below.
pub unsafe fn nanoseconds(time: usize) -> u64 {
    // SAFETY: by the contract.
    let Some(&[seconds, rest]) = (unsafe { (time as *const [i64; 2]).as_ref() }) else { return NEVER };
    (seconds.max(0) as u64).saturating_mul(SECOND).saturating_add(rest.max(0) as u64)
}

/// For a time that a clock is to show.
pub unsafe fn deadline_at(time: usize) -> u64 {
    // SAFETY: by the contract.
    schedule::deadline_at(unsafe { nanoseconds(time) })
}

/// For a time from now.
pub unsafe fn deadline_in(time: usize) -> u64 {
    // SAFETY: by the contract.
    schedule::virtual_now().saturating_add(unsafe { nanoseconds(time) })
}

/// What the clock with this id shows, if it is virtual. Those that count processor time are real.
#[inline(always)]
pub fn read_clock(clock: c_int) -> Option<u64> {
    const WALL_CLOCKS: [c_int; 3] = [0, 5, 11];
    const MONOTONIC_CLOCKS: [c_int; 4] = [1, 4, 6, 7];
    let is_wall_clock = WALL_CLOCKS.contains(&clock);
    if !schedule::is_on() || !(is_wall_clock || MONOTONIC_CLOCKS.contains(&clock)) {
        return None;
    }
    as_step(0, |access| schedule::read_clock(access, is_wall_clock))
}

/// # Safety
/// `time` can be written.
#[inline(always)]
pub unsafe fn clock_gettime(clock: c_int, time: usize) -> Option<c_int> {
    let now = read_clock(clock)?;
    // SAFETY: by the contract.
    unsafe { (time as *mut [u64; 2]).write([now / SECOND, now % SECOND]) };
    Some(0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_clock_gettime(clock: c_int, time: usize) -> c_int {
    // SAFETY: the program's own call. A test that brings its own `clock_gettime` keeps it.
    unsafe {
        let virtual_result = if platform::has_libcs_clock() { clock_gettime(clock, time) } else { None };
        let result = virtual_result.unwrap_or_else(|| __real_clock_gettime(clock, time));
        buffers::write(time, if result == 0 { size_of::<[u64; 2]>() } else { 0 });
        result
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_gettimeofday(time: usize, zone: usize) -> c_int {
    // SAFETY: the program's own call and pointer.
    unsafe {
        let result = __real_gettimeofday(time, zone);
        if let Some(now) = read_clock(0).filter(|_| time != 0) {
            (time as *mut [u64; 2]).write([now / SECOND, now % SECOND / 1000]);
        }
        buffers::write(time, if result == 0 && time != 0 { size_of::<[u64; 2]>() } else { 0 });
        result
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_time(copy: usize) -> u64 {
    buffers::write(copy, if copy == 0 { 0 } else { size_of::<u64>() });
    // SAFETY: the program's own call and pointer.
    unsafe {
        let Some(seconds) = read_clock(0).map(|now| now / SECOND) else { return __real_time(copy) };
        if let Some(copy) = (copy as *mut u64).as_mut() {
            *copy = seconds;
        }
        seconds
    }
}

#[inline(always)]
fn sleep_until(deadline: impl FnOnce() -> u64) -> Option<c_int> {
    as_step(0, |access| schedule::block(access, Wait::new(WaitKind::SLEEP, 0, deadline()))).map(|_| 0)
}

/// # Safety
/// As for `nanoseconds`.
#[inline(always)]
pub unsafe fn sleep_on_clock(flags: c_int, time: usize) -> Option<c_int> {
    const ABSOLUTE: c_int = 1;
    // SAFETY: by the contract.
    sleep_until(|| unsafe { if flags & ABSOLUTE != 0 { deadline_at(time) } else { deadline_in(time) } })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_nanosleep(time: usize, left: usize) -> c_int {
    // SAFETY: the program's own call and pointers.
    unsafe { sleep_on_clock(0, time).unwrap_or_else(|| __real_nanosleep(time, left)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_clock_nanosleep(clock: c_int, flags: c_int, time: usize, left: usize) -> c_int {
    // SAFETY: the program's own call and pointers.
    unsafe { sleep_on_clock(flags, time).unwrap_or_else(|| __real_clock_nanosleep(clock, flags, time, left)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_usleep(microseconds: u32) -> c_int {
    let slept = sleep_until(|| schedule::virtual_now() + u64::from(microseconds) * 1000);
    // SAFETY: the program's own call.
    slept.unwrap_or_else(|| unsafe { __real_usleep(microseconds) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_sleep(seconds: u32) -> u32 {
    let slept = sleep_until(|| schedule::virtual_now().saturating_add(u64::from(seconds) * SECOND));
    // SAFETY: the program's own call.
    slept.map_or_else(|| unsafe { __real_sleep(seconds) }, |_| 0)
}

#[inline(always)]
pub fn yield_now() -> Option<c_int> {
    as_step(0, schedule::yield_now).map(|()| 0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_sched_yield() -> c_int {
    // SAFETY: the program's own call.
    yield_now().unwrap_or_else(|| unsafe { __real_sched_yield() })
}
