//! Start-up, and starting over in a forked child.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use crate::detect::{patch, sampler, scout, watch, weak};
use crate::platform;
use crate::report::{postmortem, standalone};
use crate::state::session::{self, Session};
use crate::state::{identity, thread};
use crate::wire::flag;

/// Every instrumented object calls this from a constructor.
#[unsafe(no_mangle)]
pub extern "C" fn __tsan_init() {
    static STARTED: AtomicBool = AtomicBool::new(false);
    // Relaxed: a loser has nothing to read. Hooks do nothing until the session is opened.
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
    if session.has(flag::SELFTEST) && !watch::passes_selftest() {
        platform::die(b"kcsan: the self-test failed\n");
    }
    // Relaxed: only a count. A program that a test starts shares the test's session.
    let is_first = session.attached.fetch_add(1, Relaxed) == 0;
    identity::start(session, is_first);
    platform::choose_clock();
    sampler::start();
    scout::start(session, is_first);
    super::start(session);
    thread::start(session);
    platform::in_forked_child(after_fork);
    session.open();
    postmortem::start();
}

/// The other threads are gone, and what they were in the middle of must go with them.
extern "C" fn after_fork() {
    let local = thread::local();
    if local.id.get() != 0 {
        local.id.set(platform::thread_id());
    }
    // Relaxed: this is the only thread.
    thread::STARTING.store(0, Relaxed);
    local.note_company();
    weak::after_fork();
    watch::after_fork();
    patch::after_fork();
    standalone::after_fork();
}
