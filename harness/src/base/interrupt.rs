//! Ctrl-C and its kin. They end the running tests, and what has been seen so far is kept.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};

static REQUESTED: AtomicBool = AtomicBool::new(false);
static BUILD_PROCESS: AtomicI32 = AtomicI32::new(0);

extern "C" fn on_signal(_: libc::c_int) {
    REQUESTED.store(true, Relaxed);
    if let process @ 1.. = BUILD_PROCESS.load(Relaxed) {
        // SAFETY: safe in a handler, and the process is our child.
        unsafe { libc::kill(process, libc::SIGTERM) };
    }
}

/// Makes SIGINT, SIGTERM and SIGHUP end the invocation in good order.
pub fn catch_signals() {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: the handler only touches atomics and calls `kill`. Under `nohup`, SIGHUP stays ignored.
        unsafe {
            if libc::signal(signal, on_signal as *const () as usize) == libc::SIG_IGN
                && signal == libc::SIGHUP
            {
                libc::signal(signal, libc::SIG_IGN);
            }
        }
    }
}

pub(crate) fn is_requested() -> bool {
    REQUESTED.load(Relaxed)
}

/// Ends `process` on a signal, for as long as the guard lives.
pub(crate) fn forward_to(process: u32) -> impl Drop {
    struct Guard;
    impl Drop for Guard {
        fn drop(&mut self) {
            BUILD_PROCESS.store(0, Relaxed);
        }
    }
    BUILD_PROCESS.store(process as i32, Relaxed);
    Guard
}
