//! Forks the process once for each schedule, so that each starts from the same state and start-up is paid once.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::execution;
use crate::platform;
use crate::state::descriptors;
use crate::state::session::Session;
use crate::wire::schedule::mode;

/// Relaxed: the process has one thread for as long as it is set.
static SERVES_AT_SPAWN: AtomicBool = AtomicBool::new(false);

/// At the start of the process that the harness has started. The programs that a test starts run freely.
///
/// Both functions call `prepare` in the process that is to run a schedule.
pub fn serve_at_start(session: Session, prepare: fn()) {
    match (session.plan.scheduling, session.plan.libtest) {
        (mode::OFF, _) => {}
        // Any other program may open files before its first thread, which the forks would then share.
        (_, 0) => serve(session, prepare),
        _ => SERVES_AT_SPAWN.store(true, Relaxed),
    }
}

/// Before a thread is created. libtest has read its arguments by the time that it starts the test's thread.
#[inline]
pub fn serve_at_spawn(prepare: fn()) {
    if SERVES_AT_SPAWN.load(Relaxed) {
        SERVES_AT_SPAWN.store(false, Relaxed);
        Session::get().inspect(|&session| serve(session, prepare));
    }
}

/// Returns only in a process that is to run a schedule. The harness kills the others.
#[cold]
fn serve(session: Session, prepare: fn()) {
    if session.plan.scheduling == mode::FORKING {
        fork_on_request(session);
    }
    prepare();
    execution::start(session);
}

fn fork_on_request(session: Session) {
    let exchange = &session.header().exchange;
    let (server, mut answered) = (platform::process_id(), 0);
    loop {
        // Acquire: pairs with the harness's store, which publishes the request.
        while exchange.requested.load(Acquire) == answered {
            platform::wait_shared(&exchange.requested, answered, None);
        }
        let Some(child) = descriptors::without_exposing(platform::fork) else {
            platform::die(b"kcsan: cannot fork for a schedule\n")
        };
        if child == 0 {
            return platform::die_with_parent(server.into());
        }
        // Relaxed: the harness only uses it to end a child that is stuck, and the store below publishes the rest.
        exchange.process.store(child, Relaxed);
        exchange.wait_status.store(platform::reap(child as i32), Relaxed);
        exchange.process.store(0, Relaxed);
        answered += 1;
        // Release: passes the turn, with all that the child has written.
        exchange.answered.store(answered, Release);
        platform::wake_shared_at(exchange.answered.as_ptr() as usize, 1);
    }
}
