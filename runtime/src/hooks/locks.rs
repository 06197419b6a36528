//! POSIX's locks, conditions, barriers and semaphores.

use core::ffi::c_int;

use super::buffers::use_lock;
use super::scheduled::as_step;
use super::scheduled::locks as scheduled;
use crate::data::span::Span;
use crate::detect::order;
use crate::state::access::Access;
use crate::state::clocks::keys;
use crate::state::thread;
use crate::wire::Kind;
use crate::{dispatch, platform, schedule};

const OWNER_DIED: c_int = 130;

pub(super) fn release(address: usize) {
    if order::is_on() {
        dispatch::enter(|_, local| order::release(local, address));
        as_step(address, |_| schedule::full_fence());
    }
}

pub(super) fn acquire(address: usize) {
    if order::is_on() {
        dispatch::enter(|_, local| order::acquire(local, address));
        as_step(address, |_| schedule::full_fence());
    }
}

/// Readers do not order each other, so they release to an address of their own, which only writers acquire.
fn readers_of(lock: usize) -> usize {
    lock + 1
}

fn replace_read_lock(old: usize, new: usize) -> bool {
    let held =
        thread::local().state.get().and_then(|state| state.read_locks.iter().find(|held| held.get() == old));
    held.map(|held| held.set(new)).is_some()
}

fn acquire_for_reading(lock: usize, result: c_int) {
    if result == 0 {
        replace_read_lock(0, lock);
        acquire(lock);
    }
}

fn acquire_for_writing(lock: usize, result: c_int) {
    if result == 0 {
        // Uninstrumented code may have ended a read lock that is still listed.
        while replace_read_lock(lock, 0) {}
        acquire(lock);
        acquire(readers_of(lock));
    }
}

fn release_either(lock: usize) {
    release(if replace_read_lock(lock, 0) { readers_of(lock) } else { lock });
}

/// An attempt that fails orders nothing.
fn acquire_if_taken(lock: usize, result: c_int) {
    match result {
        0 => acquire(lock),
        // The dead owner never unlocked, but its exit released all that it did.
        OWNER_DIED => order::enter_uninstrumented(thread::local()),
        _ => {}
    }
}

/// A wait on a condition takes its lock again even if it fails.
fn lock_again(lock: usize, result: c_int) {
    acquire_if_taken(lock, if result == OWNER_DIED { result } else { 0 });
}

/// For the locks that a report lists.
#[inline(always)]
fn note_lock(lock: usize, result: c_int) {
    if result == 0 && order::is_on() {
        let (span, caller) = (Span { address: lock, size: 0, kind: Kind::LOCK }, platform::caller());
        dispatch::enter(|session, local| order::note_lock(&Access::exact(session, local, caller, span)));
    }
}

fn note_unlock(lock: usize) {
    order::note_unlock(thread::local(), lock);
}

/// Precedes a signal or a broadcast. The thread that it wakes may free the condition.
fn signal(condition: usize) {
    release(keys::detached(condition));
}

/// libc is called as well, for the waiters that the scheduler does not hold.
#[inline(always)]
fn wake_waiters(condition: usize, most: u32) -> Option<c_int> {
    scheduled::condition_signal(condition, most);
    None
}

fn wake_up(condition: usize, result: c_int) {
    if result == 0 {
        acquire(keys::detached(condition));
    }
}

/// `wait` returns what a wait on a condition does.
pub(super) fn while_unlocked(condition: usize, lock: usize, wait: impl FnOnce() -> usize) -> usize {
    release(lock);
    let result = wait();
    wake_up(condition, result as c_int);
    lock_again(lock, result as c_int);
    result
}

/// The first thread to leave a barrier may free it.
fn arrive(barrier: usize) {
    release(keys::detached(barrier));
}

fn leave(barrier: usize, _: c_int) {
    acquire(keys::detached(barrier));
}

/// In brackets is what takes the place of the call under the scheduler.
macro_rules! lock_wrappers {
    ($real:ident; $($name:literal ($object:ident $(, $argument:ident)*) [$scheduled:expr] $(before $before:ident($released:ident))* $(after $after:ident($acquired:ident))*;)*) => {$(
        const _: () = {
            unsafe extern "C" {
                #[link_name = concat!("__real_", $name)]
                fn real($object: usize, $($argument: usize),*) -> c_int;
            }

            #[unsafe(export_name = concat!("__wrap_", $name))]
            unsafe extern "C" fn wrapper($object: usize, $($argument: usize),*) -> c_int {
                use_lock($object);
                $($before($released);)*
                // SAFETY: the program's own call.
                #[allow(unused_unsafe)]
                let result = unsafe {
                    let $real = || real($object, $($argument),*);
                    $scheduled.unwrap_or_else($real)
                };
                $($after($acquired, result);)*
                result
            }
        };
    )*};
}

lock_wrappers! { real;
    "pthread_mutex_lock" (lock) [scheduled::mutex_lock(lock, 0)] after acquire_if_taken(lock) after note_lock(lock);
    "pthread_mutex_trylock" (lock) [scheduled::try_lock(lock, real)] after acquire_if_taken(lock) after note_lock(lock);
    "pthread_mutex_timedlock" (lock, time) [scheduled::mutex_lock(lock, time)] after acquire_if_taken(lock) after note_lock(lock);
    "pthread_mutex_unlock" (lock) [scheduled::unlock(lock, real)] before note_unlock(lock) before release(lock);
    "pthread_spin_lock" (lock) [scheduled::spin_lock(lock)] after acquire_if_taken(lock) after note_lock(lock);
    "pthread_spin_trylock" (lock) [scheduled::try_lock(lock, real)] after acquire_if_taken(lock) after note_lock(lock);
    "pthread_spin_unlock" (lock) [scheduled::unlock(lock, real)] before note_unlock(lock) before release(lock);
    "pthread_rwlock_rdlock" (lock) [scheduled::read_lock(lock, 0)] after acquire_for_reading(lock) after note_lock(lock);
    "pthread_rwlock_tryrdlock" (lock) [scheduled::try_lock(lock, real)] after acquire_for_reading(lock) after note_lock(lock);
    "pthread_rwlock_wrlock" (lock) [scheduled::write_lock(lock, 0)] after acquire_for_writing(lock) after note_lock(lock);
    "pthread_rwlock_trywrlock" (lock) [scheduled::try_lock(lock, real)] after acquire_for_writing(lock) after note_lock(lock);
    "pthread_rwlock_unlock" (lock) [scheduled::unlock(lock, real)] before note_unlock(lock) before release_either(lock);
    "pthread_cond_wait" (condition, lock) [scheduled::condition_wait(condition, lock, 0)] before release(lock) after wake_up(condition) after lock_again(lock);
    "pthread_cond_timedwait" (condition, lock, time) [scheduled::condition_wait(condition, lock, time)] before release(lock) after wake_up(condition) after lock_again(lock);
    "pthread_cond_signal" (condition) [wake_waiters(condition, 1)] before signal(condition);
    "pthread_cond_broadcast" (condition) [wake_waiters(condition, u32::MAX)] before signal(condition);
    "pthread_barrier_wait" (barrier) [scheduled::barrier_wait(barrier)] before arrive(barrier) after leave(barrier);
    "sem_wait" (semaphore) [scheduled::semaphore_wait(semaphore, 0)] after acquire_if_taken(semaphore);
    "sem_trywait" (semaphore) [scheduled::try_lock(semaphore, real)] after acquire_if_taken(semaphore);
    "sem_timedwait" (semaphore, time) [scheduled::semaphore_wait(semaphore, time)] after acquire_if_taken(semaphore);
    "sem_post" (semaphore) [scheduled::unlock(semaphore, real)] before release(semaphore);
}
