//! POSIX's locks, conditions, barriers and semaphores.
//!
//! A lock is still libc's, but it is only ever tried, and the waiting is done in the scheduler.
//!
//! The unsafe functions here need the arguments of the program's own call.

use core::ffi::c_int;

use super::{as_step, time};
use crate::platform::{self, error};
use crate::schedule::{self, NEVER, Wait, Waking};
use crate::state::access::Access;
use crate::wire::schedule::{Action, WaitKind};

// Other modules declare some of these with other types of argument.
#[allow(clashing_extern_declarations)]
unsafe extern "C" {
    fn __real_pthread_mutex_timedlock(lock: usize, time: usize) -> c_int;
    fn __real_pthread_mutex_unlock(lock: usize) -> c_int;
    fn __real_pthread_spin_trylock(lock: usize) -> c_int;
    fn __real_sem_trywait(semaphore: usize) -> c_int;
    fn pthread_rwlock_timedrdlock(lock: usize, time: usize) -> c_int;
    fn pthread_rwlock_timedwrlock(lock: usize, time: usize) -> c_int;
}

/// With this deadline a lock is only tried, and still fails as a blocking call would if its owner asks.
fn long_ago() -> usize {
    static TIME: [u64; 2] = [0; 2];
    TIME.as_ptr() as usize
}

/// `attempt` returns `TIMED_OUT` while the lock is taken.
fn take(access: &Access, deadline: u64, attempt: impl Fn() -> c_int) -> c_int {
    schedule::step(access);
    loop {
        match attempt() {
            error::TIMED_OUT => {}
            result => {
                schedule::note_locking(access, Action::LOCK);
                return result;
            }
        }
        if schedule::block(access, Wait::new(WaitKind::LOCK, access.span.address, deadline))
            == Waking::TimedOut
        {
            return error::TIMED_OUT;
        }
    }
}

fn wake_all(kind: WaitKind, address: usize) {
    schedule::wake(kind, address, u32::MAX, u32::MAX);
}

#[inline(always)]
pub unsafe fn mutex_lock(lock: usize, time: usize) -> Option<c_int> {
    // SAFETY: the program's own lock and time.
    as_step(lock, |access| unsafe {
        take(access, time::deadline_at(time), || __real_pthread_mutex_timedlock(lock, long_ago()))
    })
}

#[inline(always)]
pub unsafe fn spin_lock(lock: usize) -> Option<c_int> {
    // SAFETY: the program's own lock.
    let attempt = || if unsafe { __real_pthread_spin_trylock(lock) } == 0 { 0 } else { error::TIMED_OUT };
    as_step(lock, |access| take(access, NEVER, attempt))
}

#[inline(always)]
pub unsafe fn read_lock(lock: usize, time: usize) -> Option<c_int> {
    // SAFETY: the program's own lock and time.
    as_step(lock, |access| unsafe {
        take(access, time::deadline_at(time), || pthread_rwlock_timedrdlock(lock, long_ago()))
    })
}

#[inline(always)]
pub unsafe fn write_lock(lock: usize, time: usize) -> Option<c_int> {
    // SAFETY: the program's own lock and time.
    as_step(lock, |access| unsafe {
        take(access, time::deadline_at(time), || pthread_rwlock_timedwrlock(lock, long_ago()))
    })
}

#[inline(always)]
pub unsafe fn semaphore_wait(semaphore: usize, time: usize) -> Option<c_int> {
    // SAFETY: the program's own semaphore.
    let attempt = || if unsafe { __real_sem_trywait(semaphore) } == 0 { 0 } else { error::TIMED_OUT };
    // SAFETY: the program's own time.
    let result = as_step(semaphore, |access| take(access, unsafe { time::deadline_at(time) }, attempt))?;
    Some(if result == 0 { 0 } else { platform::fail_with(result) })
}

/// For a call that does not block.
#[inline(always)]
pub fn try_lock(lock: usize, real: impl FnOnce() -> c_int) -> Option<c_int> {
    as_step(lock, |access| {
        schedule::step(access);
        let result = real();
        if result == 0 {
            schedule::note_locking(access, Action::LOCK)
        } else {
            schedule::note_found(access, 1, false)
        }
        result
    })
}

#[inline(always)]
pub fn unlock(lock: usize, real: impl FnOnce() -> c_int) -> Option<c_int> {
    as_step(lock, |access| {
        schedule::step(access);
        let result = real();
        schedule::note_locking(access, Action::UNLOCK);
        wake_all(WaitKind::LOCK, lock);
        result
    })
}

#[inline(always)]
pub unsafe fn condition_wait(condition: usize, lock: usize, time: usize) -> Option<c_int> {
    let waking = as_step(condition, |access| {
        schedule::step(access);
        schedule::note_found(access, 0, true);
        // SAFETY: the program's own time and lock.
        let (deadline, error) = unsafe { (time::deadline_at(time), __real_pthread_mutex_unlock(lock)) };
        if error != 0 {
            return Err(error);
        }
        wake_all(WaitKind::LOCK, lock);
        Ok(schedule::block(access, Wait::new(WaitKind::CONDITION, condition, deadline)))
    })?;
    // SAFETY: the program's own lock.
    Some(match waking.map(|waking| (waking, unsafe { mutex_lock(lock, 0) }.unwrap_or(0))) {
        Ok((Waking::TimedOut, 0)) => error::TIMED_OUT,
        Ok((_, error)) | Err(error) => error,
    })
}

/// libc is to be called as well, for the waiters that are not ours.
#[inline(always)]
pub fn condition_signal(condition: usize, most: u32) {
    as_step(condition, |access| {
        schedule::step(access);
        schedule::note_found(access, 0, true);
        schedule::wake(WaitKind::CONDITION, condition, u32::MAX, most);
    });
}

#[inline(always)]
pub unsafe fn barrier_wait(barrier: usize) -> Option<c_int> {
    const SERIAL_THREAD: c_int = -1;
    as_step(barrier, |access| {
        schedule::step(access);
        schedule::note_found(access, 0, true);
        // SAFETY: the program's own barrier. glibc keeps the number of threads in its third word.
        let count = unsafe { (barrier as *const u32).add(2).read() };
        if schedule::count_waiters(WaitKind::BARRIER, barrier) + 1 < count as usize {
            schedule::block(access, Wait::new(WaitKind::BARRIER, barrier, NEVER));
            return 0;
        }
        wake_all(WaitKind::BARRIER, barrier);
        SERIAL_THREAD
    })
}

/// Before a call that blocks while another thread is running a one-time initialisation.
#[inline(always)]
pub fn await_initialisation(guard: usize, is_running: impl Fn() -> bool) {
    as_step(guard, |access| {
        schedule::step(access);
        schedule::note_found(access, 0, true);
        let has_ended = || !is_running();
        while is_running() {
            schedule::block(
                access,
                Wait { probe: Some(&has_ended), ..Wait::new(WaitKind::LOCK, guard, NEVER) },
            );
        }
    });
}

#[inline(always)]
pub fn end_initialisation(guard: usize) {
    as_step(guard, |_| wake_all(WaitKind::LOCK, guard));
}
