//! Threads, locks and waiting, as scouting and weak-memory windows need to know of them.

use core::ffi::{c_int, c_void};
use core::sync::atomic::Ordering::Relaxed;

use super::synchronise;
use crate::detect::{scout, stress, weak};
use crate::platform::{self, ThreadAttributes};
use crate::state::session::Session;
use crate::state::stack;
use crate::state::thread::{self, Launch, Peer};

type Routine = unsafe extern "C" fn(usize) -> usize;

unsafe extern "C" {
    fn __real_pthread_create(
        handle: *mut usize,
        attributes: *const ThreadAttributes,
        routine: Routine,
        argument: usize,
    ) -> c_int;
    fn __real_pthread_join(handle: usize, result: *mut c_void) -> c_int;
    fn __real_syscall(number: usize, ...) -> isize;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_pthread_create(
    handle: *mut usize,
    attributes: *const ThreadAttributes,
    routine: Routine,
    argument: usize,
) -> c_int {
    let caller = platform::caller();
    let peer = thread::enter(|session, local| {
        weak::close(local);
        local.note_company();
        let peer = Peer::claim(session, local.peer.get())?;
        // SAFETY: the program's attributes, and a peer that no other thread has yet.
        unsafe {
            let stack_bytes = platform::stack_bytes(attributes);
            peer.launch.set(Launch {
                routine: routine as usize,
                argument,
                stack_bytes,
                capture: local.capture.get(),
            });
            stack::capture(local, caller, &mut *peer.spawned_at.get());
        }
        Some(peer)
    });
    let Some(peer) = peer.flatten() else {
        // SAFETY: the program's own call.
        return unsafe { __real_pthread_create(handle, attributes, routine, argument) };
    };
    let child = peer.ordinal.get();
    // Relaxed: a hint for holds.
    thread::STARTING.fetch_add(1, Relaxed);
    // SAFETY: the program's own call, with a routine that goes on to the program's.
    let error =
        unsafe { __real_pthread_create(handle, attributes, begin, core::ptr::from_ref(peer) as usize) };
    if error == 0 {
        thread::enter(|session, local| stress::at_thread_start(session, local, child));
    } else {
        thread::STARTING.fetch_sub(1, Relaxed);
        peer.release();
    }
    error
}

unsafe extern "C" fn begin(peer: usize) -> usize {
    // SAFETY: `pthread_create` has handed the parent's peer to this thread.
    let peer = unsafe { &*(peer as *const Peer) };
    let (launch, local) = (peer.launch.get(), thread::local());
    // A little is taken off for what libc keeps at the top of the stack.
    let above = platform::pthread_self().saturating_sub(platform::stack_pointer());
    local.stack_top.set(platform::stack_pointer());
    local.stack_bytes.set(launch.stack_bytes.saturating_sub(above + platform::PAGE_BYTES));
    local.capture.set(launch.capture);
    if let Some(session) = Session::get() {
        local.adopt(session, Some(peer));
    }
    thread::enter(|session, local| stress::at_thread_start(session, local, peer.ordinal.get()));
    // Relaxed: a hint for holds.
    thread::STARTING.fetch_sub(1, Relaxed);
    // SAFETY: the routine and the argument that the program gave.
    unsafe { core::mem::transmute::<usize, Routine>(launch.routine)(launch.argument) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_pthread_join(handle: usize, result: *mut c_void) -> c_int {
    // SAFETY: the program's own call.
    let error = unsafe { __real_pthread_join(handle, result) };
    synchronise(|local| scout::acquire(local, handle));
    error
}

/// Stands in front of the prebuilt function by which a scoped thread tells its scope that it is done.
#[unsafe(no_mangle)]
unsafe extern "C" fn __kcsan_leave_scope(
    scope: usize,
    panicked: usize,
    _: usize,
    _: usize,
    real: unsafe extern "C" fn(usize, usize),
) {
    // The count is one of the scope's first words.
    synchronise(|local| (0..3).for_each(|word| scout::leave_scope(local, scope + word * size_of::<usize>())));
    // SAFETY: the program's own call.
    unsafe { real(scope, panicked) }
}

/// Stands in front of the prebuilt `Condvar::wait` and `wait_timeout`, which unlock and lock unseen.
#[unsafe(no_mangle)]
unsafe extern "C" fn __kcsan_condvar_wait(
    condvar: usize,
    mutex: usize,
    seconds: usize,
    nanoseconds: usize,
    real: unsafe extern "C" fn(usize, usize, usize, usize) -> usize,
) -> usize {
    synchronise(|local| scout::release(local, mutex));
    // SAFETY: the program's own call. `wait` ignores the last two registers and leaves no result.
    let result = unsafe { real(condvar, mutex, seconds, nanoseconds) };
    synchronise(|local| scout::acquire(local, mutex));
    result
}

/// Wraps functions that release the object in one argument, acquire it, or do both.
macro_rules! lock_wrappers {
    ($($name:literal ($($argument:ident),*) $(releases $released:ident)? $(, acquires $acquired:ident)?;)*) => {$(
        const _: () = {
            unsafe extern "C" {
                #[link_name = concat!("__real_", $name)]
                fn real($($argument: usize),*) -> c_int;
            }

            #[unsafe(export_name = concat!("__wrap_", $name))]
            unsafe extern "C" fn wrapper($($argument: usize),*) -> c_int {
                $(synchronise(|local| scout::release(local, $released));)?
                // SAFETY: the program's own call.
                let result = unsafe { real($($argument),*) };
                $(synchronise(|local| scout::acquire(local, $acquired));)?
                result
            }
        };
    )*};
}

lock_wrappers! {
    "pthread_mutex_lock" (lock), acquires lock;
    "pthread_mutex_trylock" (lock), acquires lock;
    "pthread_mutex_unlock" (lock) releases lock;
    "pthread_rwlock_rdlock" (lock), acquires lock;
    "pthread_rwlock_wrlock" (lock), acquires lock;
    "pthread_rwlock_unlock" (lock) releases lock;
    "pthread_cond_wait" (condition, lock) releases lock, acquires lock;
    "pthread_cond_timedwait" (condition, lock, time) releases lock, acquires lock;
    "sem_wait" (semaphore), acquires semaphore;
    "sem_post" (semaphore) releases semaphore;
}

/// The prebuilt std waits and wakes through here, which is all that shows of its slow paths.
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
    match number {
        platform::SYS_FUTEX => synchronise(|local| scout::release(local, a)),
        platform::SYS_MEMBARRIER => weak::note_membarrier(),
        _ => {}
    }
    // SAFETY: the program's own call. Arguments that it did not pass are read and ignored, as in libc.
    let result = unsafe { __real_syscall(number, a, b, c, d, e, f) };
    if number == platform::SYS_FUTEX {
        synchronise(|local| scout::acquire(local, a));
    }
    result
}

/// Signals wait while a window is open, so a longer sleep closes it, and so does any sleep in a
/// program that has a handler.
const LONGEST_UNSTEPPED_US: usize = 200_000;

fn is_too_long(microseconds: usize) -> bool {
    microseconds > LONGEST_UNSTEPPED_US || (microseconds > 0 && super::signals::expects_signals())
}

/// # Safety
/// `time` is the `timespec` that the program passed.
unsafe fn microseconds(time: usize) -> usize {
    if !platform::is_readable(time) {
        return usize::MAX;
    }
    // SAFETY: by the contract.
    let [seconds, nanoseconds] = unsafe { (time as *const [usize; 2]).read_unaligned() };
    seconds.saturating_mul(1_000_000).saturating_add(nanoseconds / 1000)
}

/// Wraps functions that only pass time. They order nothing, so a window stays open across them.
macro_rules! idle_wrappers {
    ($($name:literal ($($argument:ident),*) $length:expr;)*) => {$(
        const _: () = {
            unsafe extern "C" {
                #[link_name = concat!("__real_", $name)]
                fn real($($argument: usize),*) -> c_int;
            }

            #[unsafe(export_name = concat!("__wrap_", $name))]
            unsafe extern "C" fn wrapper($($argument: usize),*) -> c_int {
                let local = thread::local();
                // SAFETY: the program's own call and arguments.
                weak::unstepped(local, || unsafe {
                    if local.window.get().is_some() && is_too_long($length) {
                        weak::close(local);
                    }
                    real($($argument),*)
                })
            }
        };
    )*};
}

idle_wrappers! {
    "sched_yield" () usize::MIN;
    "usleep" (length) length as u32 as usize;
    "nanosleep" (time, left) microseconds(time);
    "clock_nanosleep" (clock, flags, time, left) microseconds(time);
}
