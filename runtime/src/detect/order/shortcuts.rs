//! The accesses that need not be remembered. None of this changes the history or the clocks.

use super::accesses::{SHADOW, THOROUGH_ACCESSES};
use crate::data::span::Span;
use crate::data::trace::{self, Trace, WORD};
use crate::platform::Caller;
use crate::state::access::Access;
use crate::state::clocks::Timeline;
use crate::state::shadow::Cells;
use crate::state::stack;
use crate::state::thread::{self, Local};
use crate::state::track::{Track, WORLD};
use crate::wire::Kind;

/// What `adds_little` needs until the thread next enters the runtime, or `NONE`.
#[inline(always)]
pub fn quick_stamp(local: &Local) -> Trace {
    let is_ordinary = local.context().atomic_depth == 0 && !local.context().in_flat_atomic;
    let track = local.track.get().filter(|track| is_ordinary && track.accesses.get() >= THOROUGH_ACCESSES);
    track.map_or(Trace::NONE, |track| Trace::stamp(track.lane.get(), WORLD.lanes.epoch(track.lane.get())))
}

/// Whether a plain access races with nothing in the history, and is not worth a place there.
#[inline(always)]
pub fn adds_little(local: &Local, stamp: Trace, span: Span, caller: Caller) -> bool {
    let (offset, new) = (span.address % WORD, stamp.of_kind(span.kind.has(Kind::WRITE), false));
    let Some(cells) = SHADOW.find(span.address) else { return false };
    // On a stack that no other thread has used, where most of a debug build's accesses are, an older trace will do.
    if local.is_in_young_frame(span.address) && cells.is_marked_private(new.lane()) {
        return true;
    }
    let Some(track) = local.track.get() else { return false };
    if span.size > WORD - offset {
        return words_add_little(track, new, span.address, span.size, caller);
    }
    let new = new.with_bytes((((1u32 << span.size) - 1) << offset) as u8);
    match is_repeat(local, track, caller, span.address) {
        true => !has_race(track, cells, new),
        false => cells.stand_for(new),
    }
}

#[inline(never)]
fn words_add_little(track: &Track, new: Trace, address: usize, size: usize, caller: Caller) -> bool {
    let (local, mut repeats) = (thread::local(), None);
    trace::words(address, size).all(|(word, bytes)| {
        let new = new.with_bytes(bytes);
        SHADOW.find(word).is_some_and(|cells| {
            cells.stand_for(new)
                || (*repeats.get_or_insert_with(|| is_repeat(local, track, caller, address + size - 1))
                    && !has_race(track, cells, new))
        })
    })
}

/// The count to the next stall starts at random, so it picks the sample at no cost.
#[inline(always)]
fn is_repeat(local: &Local, track: &Track, caller: Caller, address: usize) -> bool {
    track.repeats.passes_over(|| place(local, caller), address, local.skip.get())
}

/// The frame's address and its return address stand for the stack.
#[inline(always)]
fn place(local: &Local, caller: Caller) -> usize {
    let outer = stack::frames(caller.frame, stack::on_own_stack(local)).next().map_or(0, |(_, pc)| pc);
    caller.pc ^ caller.frame << 16 ^ outer << 28
}

#[inline(always)]
fn has_race(track: &Track, cells: Cells, new: Trace) -> bool {
    cells.any(|old| old.contends_with(new) && !track.follows(old))
}

/// The same as `adds_little` for an atomic operation, whose thread is inside the runtime.
#[inline(always)]
pub fn atomic_adds_little(access: &Access, track: &Track, timeline: &Timeline) -> bool {
    let Access { local, caller, span, .. } = *access;
    let new = Trace::NONE.of_kind(span.kind.has(Kind::WRITE), true).with_bytes(u8::MAX);
    let is_candidate = span.size <= WORD && track.repeats.is_in_long_test();
    let Some(cells) = SHADOW.find(span.address).filter(|_| is_candidate) else { return false };
    track.repeats.passes_over(|| place(local, caller), span.address, local.random_below(u32::MAX))
        && !cells.any(|old| !old.is_marked() && old.contends_with(new) && !timeline.follows(old))
}
