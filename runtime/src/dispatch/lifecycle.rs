//! Sets a thread up, and takes it down.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::detect::{order, sampler};
use crate::platform;
use crate::state::past_threads;
use crate::state::session::Session;
use crate::state::thread::Local;
use crate::state::thread_info::ThreadInfo;

/// Relaxed: opening the session publishes it.
static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// Prepares for threads, and adopts the one that starts the runtime. `on_exit` gets the round of
/// destructors that it is called in, from 1.
pub fn start(session: Session, local: &Local, on_exit: extern "C" fn(usize)) {
    // SAFETY: writes one u32, before other threads use it.
    unsafe { platform::pthread_key_create(EXIT_KEY.as_ptr(), on_exit) };
    if platform::thread_id() == platform::process_id() {
        local.stack_top.set(platform::main_stack_top());
        local.stack_bytes.set(platform::enlarge_main_stack(platform::is_in_executable()));
    }
    adopt(session, local, ThreadInfo::claim(None).inspect(|info| order::begin(session, info, None)));
    past_threads::note_stack(local, local.stack_top.get(), false);
}

pub fn adopt(session: Session, local: &Local, info: Option<&'static ThreadInfo>) {
    local.id.set(platform::thread_id());
    local.info.set(info);
    local.state.set(info.and_then(|info| info.state.get()));
    local.seed([session.plan.seed, info.map_or(local.id.get(), |info| info.ordinal.get()).into()]);
    local.skip.set(sampler::next_skip(session, local));
    past_threads::update(local);
    match info {
        Some(_) => call_at_exit(1),
        None => order::begin_unseen_sync(),
    }
}

/// Adopts a thread that libc has started internally, such as a timer's.
#[cold]
pub fn adopt_foreign_thread(session: Session, local: &Local) {
    adopt(session, local, ThreadInfo::claim(None).inspect(|info| order::begin(session, info, None)));
    order::begin_uninstrumented(local);
}

pub fn call_at_exit(round: usize) {
    // SAFETY: the key was made at start-up, so it is one of the 32 that need no allocation.
    unsafe { platform::pthread_setspecific(EXIT_KEY.load(Relaxed), round) };
}
