//! The clocks at the start and end of a thread.

use core::sync::atomic::Ordering::Relaxed;

use super::{doubts, mode, unknown};
use crate::data::trace::LANES;
use crate::platform;
use crate::state::access::Access;
use crate::state::peer::Peer;
use crate::state::session::Session;
use crate::state::thread::Local;
use crate::state::track::{Track, WORLD};
use crate::state::{lives, sites};
use crate::wire::doubt;

/// So many lanes are handed out before any is used again. Each makes every clock wider.
const FRESH_LANES: usize = 32;

/// Gives a thread that has not begun its place in the clocks. `spawn` is its parent's call, if we saw one.
pub fn begin(session: Session, peer: &Peer, spawn: Option<&Access>) {
    let ordinal = peer.ordinal.get();
    let is_test = mode::is_test(peer) && spawn.is_some();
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
    let parent = spawn.and_then(|spawn| spawn.local.track.get());
    parent.inspect(|parent| parent.alone_since.set(None));
    // SAFETY: our own, inside the runtime.
    let parent_timeline = parent.map(|parent| unsafe { parent.timeline() });
    let lane = match &parent_timeline {
        Some(parent) => parent.claim_for_child(&WORLD, FRESH_LANES, LANES),
        None => WORLD.lanes.claim(None, FRESH_LANES, LANES),
    };
    peer.track.set(lane.and_then(Track::fresh));
    let Some(track) = peer.track.get() else {
        // The thread goes unchecked, and counts as unknown code.
        doubts::give_up(session, doubt::OUT_OF_MEMORY);
        parent_timeline.into_iter().for_each(|parent| parent.advance(&WORLD, true));
        return WORLD.lanes.open_relay();
    };
    track.alone_since.set(is_test.then_some(0));
    track.repeats.begin(mode::test_of(peer), is_test);
    // SAFETY: the thread has not begun.
    let timeline = unsafe { track.timeline() };
    timeline.begin(&WORLD, track.lane.get(), parent_timeline);
    let spawned_at = spawn.zip(parent).and_then(|(spawn, parent)| sites::number(spawn, parent, &WORLD.arena));
    lives::begin(ordinal, peer.root.get(), timeline.stamp(&WORLD), spawned_at.unwrap_or(0));
}

/// For a thread that could not be started after all.
pub fn abandon(peer: &Peer) {
    match peer.track.get() {
        Some(track) => WORLD.lanes.give_back(track.lane.get()),
        None if mode::is_on() => WORLD.lanes.close_relay(),
        None => {}
    }
}

/// An address for the clock of an object whose memory may be used again before a waiter has acquired
/// it. No variable has that address, so nothing that happens to the memory clears the clock.
pub fn outlasting(address: usize) -> usize {
    address | 1 << 55
}

/// A join must not get the clocks of earlier threads with this handle, unless it is for one of them.
pub fn assign_handle(handle: usize, ordinal: u32, is_being_joined: bool) {
    WORLD.hand_on(outlasting(handle), ordinal, is_being_joined);
}

/// The thread is about to tell its scope that it is done, and nobody need join it.
pub fn finish_job(local: &Local) {
    local.track.get().inspect(|track| WORLD.lanes.finish(track.lane.get()));
}

/// Destructors run next, called by libc. Those of a library that the thread has been in have no hooks.
pub fn leave_routine(local: &Local) {
    if local.outing.has_happened.get() {
        local.outing.depth.set(unknown::FOR_LIFE);
        unknown::enter_unknown(local);
    } else if let Some(track) = local.track.get() {
        // SAFETY: our own, inside the runtime.
        unsafe { track.timeline() }.advance(&WORLD, true);
    }
}

/// What the thread does after this counts as unknown code.
pub fn end(local: &Local) {
    match local.track.take() {
        // SAFETY: our own, inside the runtime.
        Some(track) => unsafe { track.timeline() }.end(&WORLD, outlasting(platform::pthread_self())),
        None if mode::is_on() => WORLD.lanes.close_relay(),
        None => {}
    }
}

pub fn after_fork(local: &Local) {
    if mode::is_on() {
        WORLD.lanes.inherit_all(local.track.get().map(|track| track.lane.get()));
        unknown::enter_unknown(local);
    }
}
