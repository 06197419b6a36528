//! Start-up, and starting over in a forked child.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::{handles, heap, routing, threads, uninstrumented};
use crate::detect::watch::table;
use crate::detect::{order, patch};
use crate::dispatch::lifecycle;
use crate::platform;
use crate::report::{postmortem, standalone};
use crate::schedule;
use crate::state::session::{self, Session};
use crate::state::{descriptors, identity, past_threads, targets, thread, thread_info};
use crate::wire::{flag, limitation};

/// The constructor of an object in which our pass or the C shim has marked the calls.
#[unsafe(no_mangle)]
extern "C" fn __kcsan_init() {
    start();
}

#[unsafe(no_mangle)]
extern "C" fn __kcsan_init_with_plain_std() {
    start_without_proofs(limitation::PLAIN_STD);
}

/// The constructor of an object that has the compiler's hooks and no more.
#[unsafe(no_mangle)]
extern "C" fn __tsan_init() {
    start_without_proofs(limitation::UNMARKED_CODE);
}

fn start_without_proofs(reason: u32) {
    start();
    Session::get().inspect(|&session| order::give_up(session, reason));
}

fn start() {
    static STARTED: AtomicBool = AtomicBool::new(false);
    // Relaxed: a later caller reads nothing that the first wrote. Hooks do nothing until the session is
    // opened.
    if STARTED.swap(true, Relaxed) {
        return;
    }
    // A program that a build script runs under the harness is a tool, and must only do its job.
    if [c"KCSAN_RECORD", c"CARGO_CFG_TARGET_ARCH"].iter().all(|name| platform::variable(name).is_some()) {
        return;
    }
    let Some(header) = session::inherited().or_else(standalone::create_session) else {
        return platform::write_stderr(
            b"kcsan: no memory for the detector, so this process is not checked\n",
        );
    };
    // SAFETY: both sources map a whole session for good, with its settings written.
    let session = unsafe { Session::at(header) };
    platform::die_with_parent(session.harness);
    if session.has(flag::SELFTEST) && !table::passes_selftest() {
        platform::die(b"kcsan: the self-test failed\n");
    }
    // Relaxed: only a count. A program that a test starts shares the test's session.
    let is_first = session.attached.fetch_add(1, Relaxed) == 0;
    identity::start(session, is_first);
    session::start_clock();
    platform::find_rseq();
    targets::start(session);
    order::start(session, is_first);
    heap::start();
    uninstrumented::start();
    routing::start();
    lifecycle::start(session, thread::local(), threads::on_exit);
    if !platform::is_in_executable() {
        order::give_up(session, limitation::FOREIGN_EXECUTABLE);
    } else if order::is_on() {
        platform::at_thread_exit(threads::leave_routine);
    }
    platform::around_fork(before_fork, after_fork);
    session.open();
    postmortem::start();
    if is_first {
        schedule::serve_at_start(session, order::prepare_for_schedule);
    }
}

extern "C" fn before_fork() {
    super::scheduled::as_step(0, |_| schedule::note_child());
    descriptors::expose_all();
}

/// The other threads are gone, and what they were in the middle of must go with them.
extern "C" fn after_fork() {
    let local = thread::local();
    if local.id.get() != 0 {
        local.id.set(platform::thread_id());
    }
    // Relaxed: this is the only thread.
    thread_info::STARTING.store(0, Relaxed);
    local.note_concurrency();
    past_threads::update(local);
    order::after_fork(local);
    schedule::leave();
    handles::after_fork();
    table::after_fork();
    patch::after_fork();
    standalone::after_fork();
}
