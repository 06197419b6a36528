//! libc functions that read or write memory which the program shares with them: the environment, their own
//! static buffers, the buffers that they are given, and the bytes of locks.

use core::ffi::c_int;

use super::declare::{StandIn, stand_ins};
use crate::detect::order;
use crate::dispatch;
use crate::hooks::buffers::{read, write};
use crate::hooks::libc::{length, length_within};
use crate::hooks::uninstrumented::enter_uninstrumented;
use crate::platform;

const TM_BYTES: usize = 56;
/// The first field of a `passwd`, a `group` or a `hostent` is its name, and stands for all of it.
const ENTRY_BYTES: usize = size_of::<usize>();
/// The first word stands for the whole lock, as it does when the lock is used.
const LOCK_BYTES: usize = size_of::<c_int>();

pub const ALL: &[&[StandIn]] = stand_ins! { real;
    setenv putenv unsetenv clearenv [] => {
        write(platform::environment(), size_of::<usize>());
        allocating(real)
    };
    getenv secure_getenv [] => {
        read_environment();
        after_allocation(real())
    };
    tzset [] => {
        read_environment();
        allocating(real)
    };
    localtime localtime_r [] => {
        read_environment();
        fill(allocating(real), TM_BYTES)
    };
    gmtime gmtime_r [] => fill(allocating(real), TM_BYTES);
    mktime timelocal [time] => {
        read_environment();
        write(time, TM_BYTES);
        allocating(real)
    };
    ctime ctime_r [] => {
        read_environment();
        fill_string(allocating(real))
    };
    getcwd [] => {
        // It shows what `chdir` did, and may allocate its result.
        enter_uninstrumented();
        fill_string(real())
    };
    asctime asctime_r inet_ntop [] => fill_string(real());
    __xpg_strerror_r [_, buffer, size] => {
        let result = real();
        write(buffer, size.min(length_within(buffer, size) + 1));
        result
    };
    // These load modules and talk to daemons, so they are uninstrumented code as well.
    getaddrinfo [] => {
        read_environment();
        enter_uninstrumented();
        real()
    };
    getpwuid getpwnam getgrgid getgrnam gethostbyname [] => {
        enter_uninstrumented();
        fill(real(), ENTRY_BYTES)
    };
    pthread_mutex_init pthread_mutex_destroy pthread_rwlock_init pthread_rwlock_destroy pthread_cond_init
    pthread_cond_destroy pthread_spin_init pthread_spin_destroy pthread_barrier_init sem_init sem_destroy [lock] => {
        let result = real();
        write(lock, if result as c_int == 0 { LOCK_BYTES } else { 0 });
        result
    };
};

/// The variable `environ` stands for the whole environment.
#[inline(always)]
fn read_environment() {
    read(platform::environment(), size_of::<usize>());
}

/// Calls a function that orders nothing, but keeps memory that it gets from the allocator unseen.
fn allocating(real: impl FnOnce() -> usize) -> usize {
    let result = real();
    order::note_unseen_allocation();
    after_allocation(result)
}

/// Such memory may have been freed by uninstrumented code, and so still have its old history.
fn after_allocation(result: usize) -> usize {
    dispatch::enter(|_, local| order::acquire_uninstrumented(local));
    result
}

#[inline(always)]
fn fill(result: usize, size: usize) -> usize {
    write(result, if result == 0 { 0 } else { size });
    result
}

/// # Safety
/// `result` is null or a string.
#[inline(always)]
unsafe fn fill_string(result: usize) -> usize {
    // SAFETY: by the contract.
    fill(result, if result == 0 { 0 } else { unsafe { length(result) + 1 } })
}
