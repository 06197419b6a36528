//! The scheduler: runs one thread at a time, and chooses which.
//!
//! **Guarantee.** A schedule is an execution that a real machine may run. Threads are real, and all but one
//! wait on a futex of ours. Handing over orders nothing in the vector clocks, so they find races as usual.
//!
//! A *step* is an atomic operation, a call that may block or wake, a system call or a spawn. The running
//! thread can change only there. Waits happen in the scheduler and not in the kernel, and time is virtual.
//!
//! **What it guesses.** That a thread which keeps finding the same values is spinning, and that nothing
//! outside the process will answer a wait. Both only make time pass sooner or end a schedule. So the harness
//! replays every failure with much more patience before it believes it.
//!
//! **What escapes.** Threads, signal handlers and waits that it cannot hold end the process with a
//! [`Stop`](crate::wire::schedule::Stop) that is no failure.
//!
//! The running thread alone uses the scheduler's state, from inside the runtime.

linked_modules!(accesses atomics contention decisions execution idle lifecycle outside server spin steps strategy threads time trace waits);
mod memory;

#[cfg(any(kcsan_linked, all(clippy, not(test))))]
pub use self::{
    accesses::*,
    atomics::{
        Outcome, after_atomic, choose_outcome, compiler_fence, fence, flush_stores, forget_stores, full_fence,
    },
    execution::{controls, is_on, leave, note_signal_handler, stop},
    lifecycle::{abandon, begin, end, join, spawn, spawned},
    outside::*,
    server::{serve_at_spawn, serve_at_start},
    steps::*,
    threads::{Wait, Waking},
    time::NEVER,
    waits::*,
};
