//! Parts of libc that run a function of the program's, now or later, and waits with a choice of clock.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::declare::{StandIn, stand_ins};
use crate::detect::order;
use crate::hooks::scheduled::locks as scheduled;
use crate::hooks::uninstrumented::{enter_uninstrumented, has_hooks};
use crate::hooks::{handles, locks};
use crate::state::{descriptors, thread};

/// Keys that are known to have no destructor without hooks. Relaxed: the program hands a key over itself.
static IS_HARMLESS: [AtomicBool; 1024] = [const { AtomicBool::new(false) }; 1024];

pub const ALL: &[&[StandIn]] = stand_ins! { real;
    pthread_key_create [key, destructor] => {
        let error = real();
        if error as u32 == 0 {
            note_key((key as *const u32).read(), destructor == 0 || has_hooks(destructor));
        }
        error
    };
    pthread_key_delete [key] => {
        note_key(key as u32, false);
        real()
    };
    pthread_setspecific [key] => {
        expect_destructor(IS_HARMLESS.get(key as u32 as usize).is_some_and(|key| key.load(Relaxed)));
        real()
    };
    __cxa_thread_atexit_impl [destructor] => {
        expect_destructor(has_hooks(destructor));
        real()
    };
    // Cleanup handlers and destructors follow, with libc between them.
    pthread_exit thrd_exit [] => {
        order::begin_uninstrumented(thread::local());
        real()
    };
    thrd_join [handle] => handles::join(handle, real);
    timer_create mq_notify [_, event] => {
        expect_notification(event as *const Event);
        enter_uninstrumented();
        real()
    };
    pthread_once [once, routine] => {
        if !has_hooks(routine) {
            enter_uninstrumented();
            return real();
        }
        // glibc sets the lowest bit while the routine runs.
        scheduled::await_initialisation(once, || (once as *const u32).read_volatile() & 1 != 0);
        thread::local().uninstrumented.once.set((once, routine));
        let error = pthread_once::original(once, initialise as extern "C" fn() as usize, 0, 0, 0, 0);
        scheduled::end_initialisation(once);
        locks::acquire(once);
        error
    };
    pthread_cond_clockwait [condition, lock, _, time] => locks::while_unlocked(condition, lock, || {
        scheduled::condition_wait(condition, lock, time).map_or_else(real, |result| result as usize)
    });
    pthread_mutex_clocklock [lock, _, time] => unmodelled(scheduled::mutex_lock(lock, time), real);
    pthread_rwlock_clockrdlock [lock, _, time] => unmodelled(scheduled::read_lock(lock, time), real);
    pthread_rwlock_clockwrlock [lock, _, time] => unmodelled(scheduled::write_lock(lock, time), real);
    pthread_rwlock_timedrdlock [lock, time] => unmodelled(scheduled::read_lock(lock, time), real);
    pthread_rwlock_timedwrlock [lock, time] => unmodelled(scheduled::write_lock(lock, time), real);
    sem_clockwait [semaphore, _, time] => unmodelled(scheduled::semaphore_wait(semaphore, time), real);
    // These start a process, and run no fork handlers.
    system popen _Fork [] => {
        descriptors::expose_all();
        enter_uninstrumented();
        real()
    };
};

/// For a wait that the scheduler may have made, and that the clocks know only as uninstrumented code.
fn unmodelled(scheduled: Option<i32>, real: impl FnOnce() -> usize) -> usize {
    enter_uninstrumented();
    scheduled.map_or_else(real, |result| result as usize)
}

fn note_key(key: u32, is_harmless: bool) {
    IS_HARMLESS.get(key as usize).inspect(|known| known.store(is_harmless, Relaxed));
}

fn expect_destructor(is_harmless: bool) {
    if !is_harmless {
        thread::local().uninstrumented.has_happened.set(true);
    }
}

/// The start of a `struct sigevent`.
#[repr(C)]
struct Event {
    value: usize,
    signal: i32,
    kind: i32,
    function: usize,
}

/// A thread that libc starts is known only from its first hook, and may have none.
///
/// # Safety
/// `event` is null or can be read.
unsafe fn expect_notification(event: *const Event) {
    const ON_A_THREAD: i32 = 2;
    // SAFETY: by the contract.
    if unsafe { event.as_ref() }.is_some_and(|event| event.kind == ON_A_THREAD && !has_hooks(event.function))
    {
        order::begin_unseen_sync();
    }
}

extern "C" fn initialise() {
    let (once, routine) = thread::local().uninstrumented.once.get();
    // An earlier attempt may have been left by unwinding.
    locks::acquire(once);
    // SAFETY: the routine that the program gave.
    unsafe { core::mem::transmute::<usize, extern "C" fn()>(routine)() };
    locks::release(once);
}
