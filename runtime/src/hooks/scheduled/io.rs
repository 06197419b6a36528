//! System calls that may block. The thread waits in the scheduler until the call would go through, and then makes it.
//!
//! A function here returns the call's result if that has been settled, as by a timeout. The unsafe ones need
//! the arguments of the program's own call.

use super::{as_step, time};
use crate::platform::{self, Descriptor, error};
use crate::schedule::{self, NEVER, Wait, Waking};
use crate::state::access::Access;
use crate::wire::schedule::WaitKind;

/// The address that all system calls are taken to write. No variable has it.
const KERNEL: usize = 16;
const DO_NOT_WAIT: usize = 0x40;
/// A pipe or a socket that is ready takes this much at once.
const LEAST_ROOM: usize = 1024;

/// Returns whether the probe has succeeded.
fn wait_for(access: &Access, deadline: u64, probe: &dyn Fn() -> bool) -> bool {
    let wait = Wait { probe: Some(probe), ..Wait::new(WaitKind::INPUT, 0, deadline) };
    while deadline > schedule::virtual_now() {
        let waking = schedule::block(access, wait);
        // Another thread may have taken what this one was woken for.
        if probe() {
            return true;
        } else if waking == Waking::TimedOut {
            break;
        }
    }
    false
}

fn deadline_in(nanoseconds: Option<u64>) -> u64 {
    nanoseconds.map_or(NEVER, |nanoseconds| schedule::virtual_now().saturating_add(nanoseconds))
}

/// For a call that does not block, or not for another thread of the process.
#[inline(always)]
pub fn before_call() {
    as_step(KERNEL, schedule::before_system_call);
}

/// Makes the step of a system call, and waits for the probe. Returns whether the time has run out.
#[inline(always)]
fn times_out(timeout: impl FnOnce() -> Option<u64>, probe: &dyn Fn() -> bool) -> bool {
    let waited = as_step(KERNEL, |access| {
        schedule::before_system_call(access);
        let is_ready = probe() || wait_for(access, deadline_in(timeout()), probe);
        schedule::note_system_call();
        is_ready
    });
    waited == Some(false)
}

#[inline(always)]
fn await_descriptor(descriptor: usize, flags: usize, is_for_writing: bool) -> Option<usize> {
    let descriptor = Descriptor(descriptor as i32);
    let probe = || flags & DO_NOT_WAIT != 0 || descriptor.is_ready(is_for_writing) || !descriptor.blocks();
    times_out(|| descriptor.timeout(is_for_writing), &probe)
        .then(|| platform::fail_with(error::TRY_AGAIN) as usize)
}

/// For `read`, `recv`, `accept` and their kin.
#[inline(always)]
pub fn await_input(descriptor: usize, flags: usize) -> Option<usize> {
    await_descriptor(descriptor, flags, false)
}

#[inline(always)]
pub fn await_room(descriptor: usize, flags: usize) -> Option<usize> {
    await_descriptor(descriptor, flags, true)
}

/// For a call that may write less than it is given.
#[inline(always)]
pub fn write_some(descriptor: usize, flags: usize, real: impl FnOnce() -> usize) -> usize {
    if !schedule::is_on() {
        return real();
    }
    await_room(descriptor, flags).unwrap_or_else(|| Descriptor(descriptor as i32).without_blocking(real))
}

/// For `write` and `send`, which block until all is written. `real` gets the number of bytes that are done.
#[inline(always)]
pub fn write_all(descriptor: usize, flags: usize, size: usize, real: impl Fn(usize) -> usize) -> usize {
    if !schedule::is_on() {
        return real(0);
    }
    if size <= LEAST_ROOM || flags & DO_NOT_WAIT != 0 || !Descriptor(descriptor as i32).blocks() {
        return await_room(descriptor, flags).unwrap_or_else(|| real(0));
    }
    let mut done = 0;
    while done < size {
        match write_some(descriptor, flags, || real(done)).cast_signed() {
            written @ 1.. => done += written as usize,
            failure => return if done == 0 { failure as usize } else { done },
        }
    }
    done
}

fn milliseconds(timeout: usize) -> Option<u64> {
    u64::try_from(timeout as i32).ok().map(|milliseconds| milliseconds * 1_000_000)
}

#[inline(always)]
pub unsafe fn poll(entries: usize, count: usize, timeout: usize) -> Option<usize> {
    // SAFETY: the program's own entries.
    times_out(|| milliseconds(timeout), &|| unsafe { platform::poll_now(entries, count) } != 0).then_some(0)
}

#[inline(always)]
pub unsafe fn ppoll(entries: usize, count: usize, time: usize) -> Option<usize> {
    // SAFETY: the program's own entries and time.
    unsafe { times_out(|| Some(time::nanoseconds(time)), &|| platform::poll_now(entries, count) != 0) }
        .then_some(0)
}

#[inline(always)]
pub fn epoll_wait(descriptor: usize, timeout: usize) -> Option<usize> {
    times_out(|| milliseconds(timeout), &|| Descriptor(descriptor as i32).is_ready(false)).then_some(0)
}

#[inline(always)]
pub unsafe fn epoll_pwait2(descriptor: usize, time: usize) -> Option<usize> {
    // SAFETY: the program's own time.
    let timeout = || Some(unsafe { time::nanoseconds(time) });
    times_out(timeout, &|| Descriptor(descriptor as i32).is_ready(false)).then_some(0)
}

/// If the time runs out, it is set to zero, and the real call then clears the sets.
#[inline(always)]
pub unsafe fn await_selection(count: usize, sets: [usize; 3], time: usize) {
    // SAFETY: the program's own sets and time.
    unsafe {
        let time = time as *mut [u64; 2];
        let nanoseconds =
            |&[seconds, rest]: &[u64; 2]| seconds.saturating_mul(1_000_000_000).saturating_add(rest * 1000);
        if times_out(|| time.as_ref().map(nanoseconds), &|| platform::would_select(count as u32, sets)) {
            time.write([0; 2]);
        }
    }
}

/// `which` is the kind and the number that `waitid` takes.
#[inline(always)]
pub fn await_child(which: [usize; 2], options: usize) {
    const NO_HANG: usize = 1;
    times_out(|| None, &|| options & NO_HANG != 0 || platform::has_child_changed(which, options));
}

/// The lock belongs to the open file, so any thread may take it for this one.
#[inline(always)]
pub fn await_file_lock(descriptor: usize, operation: usize) {
    const NO_BLOCKING: usize = 4;
    times_out(|| None, &|| {
        operation & NO_BLOCKING != 0 || !Descriptor(descriptor as i32).would_block_on_lock(operation)
    });
}
