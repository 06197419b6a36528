//! The start and end of threads.

use core::ffi::c_int;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::{quarantine, uninstrumented};
use crate::data::span::Span;
use crate::detect::watch::scope;
use crate::detect::watch::table::Interruption;
use crate::detect::{order, stress};
use crate::dispatch::{self, lifecycle};
use crate::platform::{self, Caller, jump};
use crate::schedule;
use crate::state::access::Access;
use crate::state::session::Session;
use crate::state::thread::Local;
use crate::state::thread_info::{Launch, STARTING, ThreadInfo};
use crate::state::{past_threads, stack, thread};
use crate::wire::schedule::Stop;
use crate::wire::{Kind, limitation};

/// libc calls destructors in this many rounds at most.
const LAST_EXIT_ROUND: usize = 4;

/// # Safety
/// As for [`platform::with_larger_stack`].
unsafe fn with_stack(attributes: usize, create: impl Fn(usize) -> c_int) -> c_int {
    match Session::get().is_some_and(|session| session.plan.keeps_stacks != 0) {
        true => create(attributes),
        // SAFETY: by the contract.
        false => unsafe { platform::with_larger_stack(attributes, create) },
    }
}

type Routine = unsafe extern "C" fn(usize) -> usize;
type Create =
    unsafe extern "C" fn(handle: *mut usize, attributes: usize, routine: Routine, argument: usize) -> c_int;

unsafe extern "C" {
    fn __real_pthread_create(
        handle: *mut usize,
        attributes: usize,
        routine: Routine,
        argument: usize,
    ) -> c_int;
    fn __real_pthread_cancel(handle: usize) -> c_int;
}

// Shared libraries are not linked with `--wrap`, and their threads must be known too.
core::arch::global_asm!(
    ".pushsection .text",
    ".subsection 0",
    ".balign 4",
    ".weak pthread_create",
    ".type pthread_create,@function",
    "pthread_create:",
    jump!(),
    ".weak thrd_create",
    ".type thrd_create,@function",
    "thrd_create:",
    jump!(),
    ".popsection",
    sym create_for_library,
    sym create_for_c11,
);

fn libcs_create() -> Create {
    // Relaxed: every thread would find the same.
    static FOUND: AtomicUsize = AtomicUsize::new(0);
    if FOUND.load(Relaxed) == 0 {
        FOUND.store(platform::next_definition(c"pthread_create"), Relaxed);
    }
    if FOUND.load(Relaxed) == 0 {
        platform::die(b"kcsan: libc has no pthread_create\n");
    }
    // SAFETY: a function of that name has that type.
    unsafe { core::mem::transmute::<usize, Create>(FOUND.load(Relaxed)) }
}

unsafe extern "C" fn create_for_library(
    handle: *mut usize,
    attributes: usize,
    routine: Routine,
    argument: usize,
) -> c_int {
    let real = libcs_create();
    // SAFETY: the program's own call. One that we have prepared may come back through another library.
    unsafe {
        if routine as usize == begin as Routine as usize {
            return real(handle, attributes, routine, argument);
        }
        create(
            |routine, argument| {
                with_stack(attributes, |attributes| real(handle, attributes, routine, argument))
            },
            handle,
            routine,
            argument,
            platform::caller(),
        )
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn __wrap_pthread_create(
    handle: *mut usize,
    attributes: usize,
    routine: Routine,
    argument: usize,
) -> c_int {
    // SAFETY: the program's own call.
    unsafe {
        let real = |routine, argument| {
            with_stack(attributes, |attributes| __real_pthread_create(handle, attributes, routine, argument))
        };
        create(real, handle, routine, argument, platform::caller())
    }
}

/// libc's own starts the thread unseen. `thrd_join` takes the routine's `int` from the low half of a word.
unsafe extern "C" fn create_for_c11(handle: *mut usize, routine: Routine, argument: usize) -> c_int {
    const NO_MEMORY: c_int = 12;
    const THRD_ERROR: c_int = 2;
    const THRD_NOMEM: c_int = 3;
    // SAFETY: the program's own arguments.
    match unsafe { __wrap_pthread_create(handle, 0, routine, argument) } {
        0 => 0,
        NO_MEMORY => THRD_NOMEM,
        _ => THRD_ERROR,
    }
}

/// # Safety
/// `real` stores the new thread's handle in `handle`.
unsafe fn create(
    real: impl FnOnce(Routine, usize) -> c_int,
    handle: *const usize,
    routine: Routine,
    argument: usize,
    caller: Caller,
) -> c_int {
    let nothing = Span { address: 0, size: 0, kind: Kind::default() };
    schedule::serve_at_spawn(order::prepare_for_schedule);
    let info = dispatch::enter(|session, local| {
        local.note_concurrency();
        let depth = local.stack_top.get().wrapping_sub(platform::stack_pointer());
        local.shared_stack_bytes.set(local.shared_stack_bytes.get().max(depth));
        let info = ThreadInfo::claim(local.info.get())?;
        info.inherited_root_name.set(local.root_name());
        let spawn = Access::exact(session, local, caller, nothing);
        let scheduled = schedule::controls(local)
            .then(|| schedule::spawn(&spawn, uninstrumented::has_hooks(routine as usize)));
        let (capture, scheduled) = (local.capture.get(), scheduled.flatten());
        info.launch.set(Launch { routine: routine as usize, argument, capture, scheduled });
        // SAFETY: no other thread has this entry yet.
        stack::capture(local, caller, unsafe { &mut *info.spawned_at.get() });
        order::begin(session, info, Some(&spawn));
        Some(info)
    });
    let Some(info) = info.flatten() else {
        order::begin_unseen_sync();
        order::enter_uninstrumented(thread::local());
        return real(routine, argument);
    };
    let (child, scheduled) = (info.ordinal.get(), info.launch.get().scheduled);
    // Relaxed: a hint for holds.
    STARTING.fetch_add(1, Relaxed);
    let error = real(begin, core::ptr::from_ref(info) as usize);
    if error == 0 {
        // SAFETY: by the contract.
        let handle = unsafe { handle.read() };
        dispatch::enter(|_, local| order::learn_handle(local, handle, child));
        info.announced.store(child, Relaxed);
        dispatch::enter(|session, local| match scheduled {
            Some(number) => {
                schedule::spawned(&Access::exact(session, local, caller, nothing), number, handle)
            }
            None => stress::at_thread_start(session, local, child),
        });
    } else {
        dispatch::enter(|_, _| scheduled.map(schedule::abandon));
        STARTING.fetch_sub(1, Relaxed);
        order::abandon(info);
        info.release();
    }
    error
}

unsafe extern "C" fn begin(info: usize) -> usize {
    // SAFETY: `pthread_create` has handed the entry that the parent prepared to this thread.
    let info = unsafe { &*(info as *const ThreadInfo) };
    let (launch, local) = (info.launch.get(), thread::local());
    local.capture.set(launch.capture);
    // A handler or an allocator with hooks must not take the thread for one that libc started internally.
    local.change_context(|context| context.busy = true);
    match launch.scheduled {
        Some(number) => schedule::begin(local, number),
        // It runs freely, and may use the runtime only for what follows here.
        None => local.has_left_scheduler.set(true),
    }
    Session::get().inspect(|&session| lifecycle::adopt(session, local, Some(info)));
    let stack = platform::own_stack();
    if let Some(stack) = &stack {
        local.stack_top.set(stack.end);
        local.stack_bytes.set(stack.len());
        past_threads::note_stack(local, platform::stack_pointer(), order::is_test(info));
        order::forget(stack.start, stack.len(), |_| ());
    }
    local.change_context(|context| context.busy = false);
    dispatch::enter(|_, local| order::take_handle(local, info.ordinal.get()));
    if stack.is_none() || !uninstrumented::has_hooks(launch.routine) {
        order::begin_uninstrumented(local);
    }
    if order::checks_accesses()
        && !schedule::is_on()
        && !order::is_test(info)
        && !order::is_in_long_test(local)
    {
        stress::await_parent(info);
    }
    dispatch::enter(|session, local| stress::at_thread_start(session, local, info.ordinal.get()));
    // Relaxed: a hint for holds.
    STARTING.fetch_sub(1, Relaxed);
    local.has_left_scheduler.set(false);
    // SAFETY: the routine and the argument that the program gave.
    let result = unsafe { core::mem::transmute::<usize, Routine>(launch.routine)(launch.argument) };
    local.has_left_scheduler.set(launch.scheduled.is_none());
    leave_routine();
    result
}

pub(super) extern "C" fn leave_routine() {
    dispatch::enter(|_, local| order::leave_routine(local));
}

pub(super) extern "C" fn on_exit(round: usize) {
    if round == 1 {
        // A thread that was cancelled in a stall never makes its access, so its watchpoint stays suspended.
        Interruption::of(thread::local().context().stalled_at);
    }
    if round < LAST_EXIT_ROUND {
        // Come back after the program's own destructors, whose accesses count too.
        return lifecycle::call_at_exit(round + 1);
    }
    end_thread_storage(thread::local());
    quarantine::empty(thread::local());
    dispatch::enter(|session, local| {
        scope::end_leaked_scopes(session, local);
        order::end(local);
        local.info.take().inspect(|info| info.release());
        if schedule::controls(local) {
            schedule::end(local);
        }
    });
}

/// Above the last frames of a thread lie its thread-locals. The report names the thread's routine.
fn end_thread_storage(local: &Local) {
    let here = platform::stack_pointer();
    // The thread-locals of the main thread lie elsewhere, and last as long as the process.
    if let Some(info) = local.info.get().filter(|info| info.ordinal.get() != 0 && local.is_on_stack(here)) {
        let caller = Caller { pc: info.launch.get().routine + 1, frame: 0 };
        dispatch::end_thread_storage(here, local.stack_top.get() - here, caller);
    }
}

/// The other thread leaves a wrapper by unwinding, and so holds a lock that we did not see it take.
#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_pthread_cancel(handle: usize) -> c_int {
    Session::get().inspect(|&session| order::give_up(session, limitation::CANCELLATION));
    if schedule::is_on() {
        schedule::stop(Stop::UNSUPPORTED_CALL);
    }
    // SAFETY: the program's own call.
    unsafe { __real_pthread_cancel(handle) }
}

// Our pass puts these three into std.

#[unsafe(no_mangle)]
extern "C" fn __kcsan_thread_done() {
    order::finish_job(thread::local());
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_housekeeping_begin() {
    thread::local()
        .change_context(|context| context.in_housekeeping = context.in_housekeeping.wrapping_add(1));
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_housekeeping_end() {
    thread::local()
        .change_context(|context| context.in_housekeeping = context.in_housekeeping.wrapping_sub(1));
}
