//! Signal handlers are our interrupts. Each runs inside a trampoline that gives it a fresh context.

use core::ffi::c_int;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use core::sync::atomic::{AtomicUsize, compiler_fence};

use super::kernel::{self, Use};
use crate::detect::order;
use crate::detect::watch::table::Interruption;
use crate::platform::{self, Handler, SIGNAL_COUNT, SignalAction, SignalContext, SignalInfo};
use crate::report::postmortem;
use crate::schedule;
use crate::state::session::Session;
use crate::state::thread::{self, Context};
use crate::wire::flag;
use crate::wire::schedule::Stop;

unsafe extern "C" {
    safe fn __real_getauxval(key: usize) -> usize;
    fn __real_signal(signal: c_int, handler: usize) -> usize;
    fn __real___sysv_signal(signal: c_int, handler: usize) -> usize;
}

/// AcqRel: what the program prepared before it installed a handler is there when that runs.
static HANDLERS: [AtomicUsize; SIGNAL_COUNT] = [const { AtomicUsize::new(0) }; SIGNAL_COUNT];

unsafe extern "C" fn trampoline(signal: c_int, info: *const SignalInfo, context: *mut SignalContext) {
    let local = thread::local();
    let outer = local.context();
    // A thread that the scheduler holds back is inside the runtime.
    if schedule::is_on() && !platform::is_fault(signal) && (outer.busy || !schedule::controls(local)) {
        schedule::stop(Stop::SIGNAL);
    }
    let interruption = Interruption::of(outer.stalled_at);
    // The runtime's state for this thread is whole while it stalls, and at no other time inside it.
    let busy = outer.busy && outer.stalled_at == 0;
    let interrupt_frame = platform::stack_pointer();
    local.change_context(|context| {
        *context =
            Context { busy, interrupt_frame, interrupted_stall: outer.stalled_at, ..Context::default() };
    });
    // The handler's hooks must see the new context, and the interrupted code the old one.
    compiler_fence(SeqCst);
    // Whoever sent the signal may have released with it, and the handler may have no hooks.
    order::enter_uninstrumented(local);
    if let Some(handler) =
        HANDLERS.get(signal as usize).map(|handler| handler.load(Acquire)).filter(|&address| address != 0)
    {
        // SAFETY: the program's handler. One that takes only the number ignores the other registers.
        unsafe { core::mem::transmute::<usize, Handler>(handler)(signal, info, context) };
    }
    order::enter_uninstrumented(local);
    compiler_fence(SeqCst);
    local.change_context(|context| *context = outer);
    local.leave_fast_path();
    interruption.end();
}

/// Calls `install` with what to give the kernel in place of `handler`. It returns the kernel's old
/// handler, and this returns the program's.
fn interpose(signal: c_int, handler: Option<usize>, install: impl FnOnce(Option<usize>) -> usize) -> usize {
    let Some(entry) = HANDLERS.get(signal as usize).filter(|_| signal > 0) else { return install(handler) };
    // The handler may rely on what this thread has prepared for it.
    kernel::on_unknown(Use::Change, || 0);
    let ours = trampoline as Handler as usize;
    let function = handler.filter(|&handler| platform::is_handler_function(handler) && handler != ours);
    let previous = function.map_or_else(|| entry.load(Acquire), |function| entry.swap(function, AcqRel));
    let may_come_from_outside = !platform::is_fault(signal) && signal != platform::CHILD_ENDED;
    if let Some(session) = Session::get().filter(|_| function.is_some() && may_come_from_outside) {
        // Relaxed: the harness reads it when the process has long been still.
        session.handles_signals.store(1, Relaxed);
    }
    if function.is_some() && !platform::is_fault(signal) {
        schedule::note_signal_handler();
    }
    if function.is_some()
        && !platform::is_fault(signal)
        && Session::get().is_some_and(|session| session.has(flag::INTERRUPT_WATCHER))
    {
        thread::local().note_concurrency();
        order::expect_signals();
    }
    match install(handler.map(|handler| function.map_or(postmortem::for_kernel(signal, handler), |_| ours))) {
        old if old == ours => previous,
        old => postmortem::for_program(old),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_sigaction(
    signal: c_int,
    new: *const SignalAction,
    old: *mut SignalAction,
) -> c_int {
    let (mut result, mut previous) = (0, SignalAction::DEFAULT);
    // SAFETY: the program's own call and pointers.
    unsafe {
        let mut action = new.as_ref().copied();
        previous.handler = interpose(signal, action.map(|action| action.handler), |handler| {
            action.iter_mut().zip(handler).for_each(|(action, handler)| action.handler = handler);
            let action = action.as_ref().map_or(core::ptr::null(), core::ptr::from_ref);
            result = platform::__real_sigaction(signal, action, &raw mut previous);
            previous.handler
        });
        if result == 0 && !old.is_null() {
            old.write(previous);
        }
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_signal(signal: c_int, handler: usize) -> usize {
    // SAFETY: the program's own call.
    interpose(signal, Some(handler), |given| unsafe { __real_signal(signal, given.unwrap_or(handler)) })
}

/// glibc's headers turn `signal` into this under `-std=c11`.
#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap___sysv_signal(signal: c_int, handler: usize) -> usize {
    // SAFETY: the program's own call.
    interpose(signal, Some(handler), |given| unsafe {
        __real___sysv_signal(signal, given.unwrap_or(handler))
    })
}

/// std sizes the stack on which it reports an overflow by this. With hooks, and with our own handler for the
/// abort that follows, that takes more room.
#[unsafe(no_mangle)]
extern "C" fn __wrap_getauxval(key: usize) -> usize {
    const AT_MINSIGSTKSZ: usize = 51;
    const ADDED_BYTES: usize = 64 << 10;
    __real_getauxval(key) + if key == AT_MINSIGSTKSZ { ADDED_BYTES } else { 0 }
}
