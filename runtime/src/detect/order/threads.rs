//! The clocks at the start and end of a thread.

use core::sync::atomic::Ordering::Relaxed;

use super::{limitations, mode, uninstrumented};
use crate::data::shadow_value::SLOTS;
use crate::platform;
use crate::state::access::Access;
use crate::state::session::Session;
use crate::state::thread::Local;
use crate::state::thread_info::ThreadInfo;
use crate::state::thread_state::{CLOCKS, ThreadState};
use crate::state::{past_threads, sites};
use crate::wire::limitation;

/// This many slots are handed out before any is used again. Each makes every clock wider.
const FRESH_SLOTS: usize = 32;

/// Gives a thread that has not begun its place in the clocks. `spawn` is its parent's call, if we saw one.
pub fn begin(session: Session, info: &ThreadInfo, spawn: Option<&Access>) {
    let ordinal = info.ordinal.get();
    let is_test = mode::is_test(info) && spawn.is_some();
    if ordinal != 0 && !is_test {
        // Relaxed: a count for the harness.
        session.nested_threads.fetch_add(1, Relaxed);
    }
    if ordinal > u32::from(is_test) {
        mode::wake();
    }
    if !mode::is_on() {
        return;
    }
    let parent = spawn.and_then(|spawn| spawn.local.state.get());
    parent.inspect(|parent| parent.alone_since.set(None));
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    let parent_clocks = parent.map(|parent| unsafe { parent.clocks() });
    let slot = match &parent_clocks {
        Some(parent) => parent.claim_for_child(&CLOCKS, FRESH_SLOTS, SLOTS),
        None => CLOCKS.slots.claim(None, FRESH_SLOTS, SLOTS),
    };
    info.state.set(slot.and_then(ThreadState::fresh));
    let Some(state) = info.state.get() else {
        // The thread goes unchecked, and counts as uninstrumented code.
        limitations::give_up(session, limitation::OUT_OF_MEMORY);
        parent_clocks.into_iter().for_each(|parent| parent.advance(&CLOCKS, true));
        return CLOCKS.slots.begin_unseen_sync();
    };
    state.alone_since.set(is_test.then_some(0));
    state.repeats.begin(mode::test_of(info), is_test);
    // SAFETY: the thread has not begun.
    let clocks = unsafe { state.clocks() };
    clocks.begin(&CLOCKS, state.slot.get(), parent_clocks);
    let spawned_at =
        spawn.zip(parent).and_then(|(spawn, parent)| sites::number(spawn, parent, &CLOCKS.arena));
    let spawn = (spawned_at.unwrap_or(0), spawn.map_or(0, |spawn| spawn.caller.frame));
    past_threads::begin(ordinal, info.root.get(), clocks.stamp(&CLOCKS), spawn);
}

/// Undoes `begin` for a thread that libc failed to start.
pub fn abandon(info: &ThreadInfo) {
    match info.state.get() {
        Some(state) => CLOCKS.slots.give_back(state.slot.get()),
        None if mode::is_on() => CLOCKS.slots.end_unseen_sync(),
        None => {}
    }
}

/// A new thread calls this before it runs the program's code.
pub fn take_handle(local: &Local, ordinal: u32) {
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    local
        .state
        .get()
        .inspect(|state| unsafe { state.clocks() }.take_handle(&CLOCKS, platform::pthread_self(), ordinal));
}

/// Its parent calls this before the program can learn of the handle.
pub fn learn_handle(local: &Local, handle: usize, child: u32) {
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    local.state.get().inspect(|state| unsafe { state.clocks() }.learn_handle(&CLOCKS, handle, child));
}

/// A test that has started no thread, and yet waits, may be using a pool that another test has started.
pub fn note_wait(session: Session, local: &Local) {
    let is_alone = local.state.get().is_some_and(|state| state.alone_since.get().is_some());
    // Relaxed: a hint for the harness.
    if is_alone && !local.is_noted_as_concurrent.get() && session.nested_threads.load(Relaxed) != 0 {
        local.note_concurrency();
    }
}

/// The thread is about to tell its scope that it is done, and nobody need join it.
pub fn finish_job(local: &Local) {
    local.state.get().inspect(|state| CLOCKS.slots.finish(state.slot.get()));
}

/// Destructors run next, called by libc. Those of a library that the thread has been in have no hooks.
pub fn leave_routine(local: &Local) {
    if local.uninstrumented.has_happened.get() {
        local.uninstrumented.depth.set(uninstrumented::PERMANENT);
        uninstrumented::enter_uninstrumented(local);
    } else if let Some(state) = local.state.get() {
        // SAFETY: the clocks are this thread's, and it is inside the runtime.
        unsafe { state.clocks() }.advance(&CLOCKS, true);
    }
}

/// What the thread does after this counts as uninstrumented code.
pub fn end(local: &Local) {
    if let Some(session) = Session::get().filter(|_| CLOCKS.has_overflowed()) {
        limitations::give_up(session, limitation::SHARED_CLOCKS);
    }
    match local.state.take() {
        // SAFETY: the clocks are this thread's, and it is inside the runtime.
        Some(state) => unsafe { state.clocks() }.end(&CLOCKS, platform::pthread_self()),
        None if mode::is_on() => CLOCKS.slots.end_unseen_sync(),
        None => {}
    }
}

pub fn after_fork(local: &Local) {
    mode::note_process();
    if mode::is_on() {
        CLOCKS.slots.inherit_all(local.state.get().map(|state| state.slot.get()));
        uninstrumented::enter_uninstrumented(local);
    }
}
