//! The start and the end of memory: blocks, mappings, thread-locals and locals.
//!
//! Both count as writes. Each leaves a marker in the shadow of its range, which the next access replaces.
//! The marker of a free also lets the next owner of the memory acquire from the last one.

use super::accesses::{self, SHADOW, THOROUGH_ACCESSES, Visit};
use super::mode::{self, SHADOW_ARENA};
use super::uninstrumented;
use crate::data::shadow_value::{self, ShadowValue, WORD};
use crate::state::access::Access;
use crate::state::shadow::Visitor;
use crate::state::sites;
use crate::state::thread::Local;
use crate::state::thread_state::{CLOCKS, ThreadState};
use crate::{platform, schedule};

/// For this much of its block a free is remembered as an ordinary write, which outlasts other accesses.
const WRITTEN_FREE_BYTES: usize = 256;
/// Markers cover this much of a range. Reservations of address space can be far larger than memory.
const MARKED_FREE_BYTES: usize = 64 << 20;
const MARKED_ALLOCATION_BYTES: usize = 1 << 20;

/// Replaces the history of a range by `marker`. Returns `None` if there was no memory for it.
#[inline(always)]
fn replace(
    address: usize,
    size: usize,
    marker: ShadowValue,
    mut found: impl FnMut(usize, ShadowValue),
) -> Option<()> {
    SHADOW.replace(address, size, marker, &SHADOW_ARENA, |word, old| {
        // The clock of an atomic would otherwise pass to the next variable at its address. An atomic that
        // only shares a word with the range lives on.
        if old.is_marked() && old.writes() {
            let variable = word + old.bytes().trailing_zeros() as usize;
            if variable.wrapping_sub(address) < size {
                CLOCKS.forget_object(platform::untagged(variable), 1);
            }
        }
        found(word, old);
    })
}

/// Drops the history of a range, and shows `found` each value that goes.
#[inline(always)]
pub fn forget(address: usize, size: usize, mut found: impl FnMut(ShadowValue)) {
    if mode::checks_accesses() {
        schedule::forget_stores(address, size);
        replace(address, size, ShadowValue::NONE, |_, old| found(old));
    }
}

/// Whether the range holds an access or a marker that does not happen before the thread's next access.
#[inline(always)]
pub fn has_unordered_history(local: &Local, address: usize, size: usize) -> bool {
    let state = local.state.get().filter(|_| mode::checks_accesses());
    state.is_some_and(|state| SHADOW.any(address, size, |old| !state.follows(old)))
}

/// Orders the thread after the last owner of memory that it has been given. `left` is what that owner left.
pub fn acquire_from_last_owner(local: &Local, state: &ThreadState, left: ShadowValue) {
    if schedule::controls(local) {
        schedule::flush_stores();
    }
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    unsafe { state.clocks() }.acquire_free(&CLOCKS, left);
}

/// libc has allocated memory for itself, which may still hold the marker of its last free.
pub fn note_unseen_allocation() {
    CLOCKS.slots.note_unseen_allocation();
}

/// Only a thread's first allocations are marked, since each marker costs a walk of the stack.
#[inline(always)]
pub fn marks_allocations(local: &Local) -> bool {
    accesses::checking(local).is_some_and(|state| state.accesses.get() < THOROUGH_ACCESSES)
}

pub fn mark_allocation(access: &Access) {
    let Some(state) = accesses::checking(access.local) else { return };
    if let Some(site) = sites::number(access, state, &CLOCKS.arena) {
        // SAFETY: the clocks are this thread's, and it is inside the runtime.
        let marker = unsafe { state.clocks() }.stamp(&CLOCKS).marker().at_site(site);
        replace(access.span.address, access.span.size.min(MARKED_ALLOCATION_BYTES), marker, |_, _| ());
    }
}

/// Checks the end of a range against one earlier access to it.
#[inline(always)]
fn check_end(visit: &mut Visit<'_>, word: usize, old: ShadowValue) {
    if visit.clocks.follows(old) {
        return;
    }
    // The range may share its first and last word with its neighbours.
    let (start, end) = (visit.access.span.address, visit.access.span.address + visit.access.span.size);
    let own = shadow_value::words(start.max(word), end.min(word + WORD) - start.max(word)).next();
    if let Some(((_, bytes), site)) = own.zip(visit.site()) {
        let new = visit.clocks.stamp(&CLOCKS).of_kind(true, false).with_bytes(bytes).at_site(site);
        if old.contends_with(new) {
            visit.on_conflict(word, old, new);
        }
    }
}

/// Checks the end of a local variable. It leaves no marker, because the stack is soon written again.
pub fn end_local(access: &Access) {
    let Some(state) = accesses::checking(access.local) else { return };
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    let clocks = &*unsafe { state.clocks() };
    let mut visit = Visit { access, state, clocks, site: None, is_part_of_std: true };
    SHADOW.each_value(access.span.address, access.span.size, |word, old| check_end(&mut visit, word, old));
}

/// Ends a thread's thread-locals. As it ends, a thread acquires from its ended siblings by accident, through
/// the reference counts of std. So their ordered uses are suspects: a sibling that is held would come too late.
pub fn end_thread_storage(access: &Access) {
    if let Some(state) = accesses::checking(access.local) {
        // SAFETY: the clocks are this thread's, and it is inside the runtime.
        let clocks = &*unsafe { state.clocks() };
        let mut visit = Visit { access, state, clocks, site: None, is_part_of_std: true };
        SHADOW.each_value(access.span.address, access.span.size, |word, old| {
            let is_lent = old.slot() != clocks.slot() && !old.is_marked() && clocks.follows(old);
            if let Some(site) = is_lent.then(|| visit.site()).flatten() {
                let new = clocks.stamp(&CLOCKS).of_kind(true, false).at_site(site);
                visit.suspect(word + old.bytes().trailing_zeros() as usize, old, new);
            }
        });
    }
    free(access, true);
}

/// Follows the `free` of a mapping. Uninstrumented code may map the place next, and markers may not cover it.
pub fn unmap(local: &Local, size: usize) {
    match accesses::checking(local) {
        Some(_) if size > MARKED_FREE_BYTES => uninstrumented::enter_uninstrumented(local),
        // SAFETY: the clocks are this thread's, and it is inside the runtime.
        Some(state) => unsafe { state.clocks() }.advance(&CLOCKS, true),
        None => {}
    }
}

/// Ends the history of a range. If the free `is_checked`, it races with any of that history that is unordered.
pub fn free(access: &Access, is_checked: bool) {
    let (local, address, size) = (access.local, access.span.address, access.span.size);
    let Some(state) = local.state.get().filter(|_| mode::checks_accesses()) else {
        return forget(address, size, |_| ());
    };
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    let clocks = unsafe { state.clocks() };
    // A thread that is only sampled would pay for shadow memory that it has no other use for.
    let leaves_marker = accesses::wants_every_access(local);
    if leaves_marker {
        clocks.release_free(&CLOCKS);
    }
    let (stamp, marked) =
        (clocks.stamp(&CLOCKS), if leaves_marker { size.min(MARKED_FREE_BYTES) } else { 0 });
    let is_checked = is_checked && accesses::checking_or_sampling(local).is_some();
    let mut visit = Visit { access, state, clocks, site: None, is_part_of_std: true };
    let mut was_shared = false;
    let mut found = |word, old: ShadowValue| {
        if is_checked {
            was_shared |= old.slot() != stamp.slot() || CLOCKS.slots.has_released(old.slot(), old.epoch());
            check_end(&mut visit, word, old);
        }
    };
    let has_marker = leaves_marker && replace(address, marked, stamp.marker(), &mut found).is_some();
    let done = if has_marker { marked } else { 0 };
    replace(address + done, size - done, ShadowValue::NONE, found);
    // Most blocks are never known to another thread, and their markers need no site.
    if is_checked && (was_shared || state.accesses.get() < THOROUGH_ACCESSES) {
        if let Some(site) = visit.site().filter(|_| done > WRITTEN_FREE_BYTES) {
            replace(address, done, stamp.marker().at_site(site), |_, _| ());
        }
        visit.touch(stamp, size.min(WRITTEN_FREE_BYTES));
    }
    if !has_marker {
        // The next owner cannot tell that it must acquire.
        clocks.order_before_all(&CLOCKS);
    }
}
