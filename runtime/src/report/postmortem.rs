//! Logs a thread's stack when it crashes, or when the harness asks because the process hangs.
//!
//! Under the harness, our handler stands in for the default action of each signal of a crash. It runs
//! none of the program's code.

use core::ffi::c_int;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use crate::platform::{self, Handler, SignalAction, SignalContext, SignalInfo};
use crate::state::session::Session;
use crate::state::thread;
use crate::wire::Plain;
use crate::wire::postmortem::{self, LastStack};

/// SIGILL, SIGABRT, SIGBUS, SIGFPE and SIGSEGV.
const CRASHES: [c_int; 5] = [4, 6, 7, 8, 11];
const DEFAULT: usize = SignalAction::DEFAULT.handler;

/// Relaxed: only start-up writes it.
static IS_WANTED: AtomicBool = AtomicBool::new(false);

/// After the session is opened. A program that a test starts may be meant to crash, and is left to it.
pub fn start() {
    // Relaxed: the first process has started no other yet.
    let is_tested = |session: Session| session.harness != 0 && session.attached.load(Relaxed) == 1;
    if !Session::get().is_some_and(is_tested) {
        return;
    }
    IS_WANTED.store(true, Relaxed);
    for signal in CRASHES {
        let mut action = SignalAction::DEFAULT;
        // SAFETY: reads an action, and writes it back with a handler that suits any flags.
        unsafe {
            platform::__real_sigaction(signal, core::ptr::null(), &raw mut action);
            action.handler = for_kernel(signal, action.handler);
            platform::__real_sigaction(signal, &raw const action, core::ptr::null_mut());
        }
    }
}

/// What the kernel is given when the program asks for `handler`.
pub fn for_kernel(signal: c_int, handler: usize) -> usize {
    let is_ours = handler == DEFAULT && CRASHES.contains(&signal) && IS_WANTED.load(Relaxed);
    if is_ours { on_crash as Handler as usize } else { handler }
}

/// What the program is told when the kernel has `handler`.
pub fn for_program(handler: usize) -> usize {
    if handler == on_crash as Handler as usize { DEFAULT } else { handler }
}

unsafe extern "C" fn on_crash(signal: c_int, _: *const SignalInfo, context: *mut SignalContext) {
    let Some(session) = Session::get() else { return };
    // Relaxed: the harness sets it before the system call that sends the signal.
    let is_request = signal == postmortem::REQUEST && session.wants_stacks.load(Relaxed) != 0;
    let mut last = LastStack {
        thread: platform::thread_id(),
        signal: if is_request { 0 } else { signal as u32 },
        name: thread::local().name(),
        root_name: thread::local().root_name(),
        ..Plain::zeroed()
    };
    // SAFETY: the kernel has passed a context.
    let pc = SignalContext::IS_ALWAYS_PASSED.then(|| unsafe { (*context).pc() });
    platform::unwind_from(pc, &mut last.stack.0);
    session.append(postmortem::TAG, &[last.as_bytes()]);
    if !is_request {
        // SAFETY: reads one action.
        unsafe { platform::__real_sigaction(signal, &SignalAction::DEFAULT, core::ptr::null_mut()) };
        platform::raise(signal);
    }
}
