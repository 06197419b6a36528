//! The accesses that need not be remembered. None of this changes the history or the clocks.

use super::accesses::{SHADOW, THOROUGH_ACCESSES};
use crate::data::shadow_value::{self, ShadowValue, WORD};
use crate::data::span::Span;
use crate::platform::Caller;
use crate::state::access::Access;
use crate::state::clocks::ThreadClocks;
use crate::state::shadow::Cells;
use crate::state::stack;
use crate::state::thread::{self, Local};
use crate::state::thread_state::{CLOCKS, ThreadState};
use crate::wire::Kind;

/// What `is_redundant` needs until the thread next enters the runtime, or `NONE`.
#[inline(always)]
pub fn quick_stamp(local: &Local) -> ShadowValue {
    let is_ordinary = local.context().atomic_depth == 0 && !local.context().in_flat_atomic;
    let state = local.state.get().filter(|state| is_ordinary && state.accesses.get() >= THOROUGH_ACCESSES);
    state.map_or(ShadowValue::NONE, |state| {
        ShadowValue::stamp(state.slot.get(), CLOCKS.slots.epoch(state.slot.get()))
    })
}

/// Whether a plain access races with nothing in the history, and need not be added to it.
#[inline(always)]
pub fn is_redundant(local: &Local, stamp: ShadowValue, span: Span, caller: Caller) -> bool {
    let (offset, new) = (span.address % WORD, stamp.of_kind(span.kind.has(Kind::WRITE), false));
    let Some(cells) = SHADOW.find(span.address) else { return false };
    // On a stack that no other thread has used, where most of a debug build's accesses are, an older shadow value will do.
    if local.is_in_unshared_frame(span.address) && cells.is_marked_private(new.slot()) {
        return true;
    }
    let Some(state) = local.state.get() else { return false };
    if span.size > WORD - offset {
        return are_words_redundant(state, new, span.address, span.size, caller);
    }
    let new = new.with_bytes((((1u32 << span.size) - 1) << offset) as u8);
    is_word_redundant(
        state,
        cells,
        new,
        #[inline(always)]
        || is_repeat(local, state, caller, span.address),
    )
}

#[inline(always)]
fn is_word_redundant(
    state: &ThreadState,
    cells: Cells,
    new: ShadowValue,
    is_repeat: impl FnOnce() -> bool,
) -> bool {
    cells.stand_for(new) || (is_repeat() && !cells.any(|old| old.contends_with(new) && !state.follows(old)))
}

#[inline(never)]
fn are_words_redundant(
    state: &ThreadState,
    new: ShadowValue,
    address: usize,
    size: usize,
    caller: Caller,
) -> bool {
    let (local, mut repeats) = (thread::local(), None);
    shadow_value::words(address, size).all(|(word, bytes)| {
        let is_repeat =
            || *repeats.get_or_insert_with(|| is_repeat(local, state, caller, address + size - 1));
        SHADOW
            .find(word)
            .is_some_and(|cells| is_word_redundant(state, cells, new.with_bytes(bytes), is_repeat))
    })
}

/// The countdown to the next stall starts at a random value, so it serves as a free random number.
#[inline(always)]
fn is_repeat(local: &Local, state: &ThreadState, caller: Caller, address: usize) -> bool {
    state.repeats.skips(|| place(local, caller), address, local.skip.get())
}

/// The frame's address and its return address stand for the stack.
#[inline(always)]
fn place(local: &Local, caller: Caller) -> usize {
    caller.pc ^ caller.frame << 16 ^ stack::outer_return_address(local, caller) << 28
}

/// The same as `is_redundant` for an atomic operation, whose thread is inside the runtime.
#[inline(always)]
pub fn is_atomic_redundant(access: &Access, state: &ThreadState, clocks: &ThreadClocks) -> bool {
    let Access { local, caller, span, .. } = *access;
    let new = ShadowValue::NONE.of_kind(span.kind.has(Kind::WRITE), true).with_bytes(u8::MAX);
    let is_candidate = span.size <= WORD && state.repeats.is_in_long_test();
    let Some(cells) = is_candidate.then(|| SHADOW.find(span.address)).flatten() else { return false };
    state.repeats.skips(|| place(local, caller), span.address, state.repeats.random())
        && !cells.any(|old| !old.is_marked() && old.contends_with(new) && !clocks.follows(old))
}
