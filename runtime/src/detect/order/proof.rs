//! Reports two accesses that the clocks leave unordered.

use super::{blame, limitations, mode};
use crate::data::shadow_value::{ShadowValue, WORD};
use crate::data::span::Span;
use crate::report;
use crate::state::access::Access;
use crate::state::sites::{self, Site};
use crate::state::thread_state::{CLOCKS, ThreadState};
use crate::state::{benign, past_threads};
use crate::wire::{Kind, Side};

/// Reports or dismisses the conflict at `address`. Returns false if it remains a suspect.
#[cold]
pub fn conclude(access: &Access, state: &ThreadState, address: usize, old: ShadowValue) -> bool {
    let Some(site) = sites::get(old.site()) else { return true };
    // Uninstrumented code may have been handed the block anew, by an allocator that it calls unseen.
    let may_be_reused =
        site.kind.has(Kind::FREE) && CLOCKS.slots.may_have_allocated_since(old.slot(), old.epoch());
    if may_be_reused
        || mode::is_in_unseen_child()
        || benign::covers(&Span { address, size: 1, ..access.span })
    {
        return true;
    }
    // A signal handler that has run since the thread entered the runtime may have acquired the old access.
    // It leaves the thread marked as being in uninstrumented code, and the clock catches up at the next entry.
    if CLOCKS.slots.is_inside(state.slot.get()) && CLOCKS.slots.has_released(old.slot(), old.epoch()) {
        return false;
    }
    if !mode::proves(access.session) || !limitations::allow_a_proof(access.session, address, old) {
        return false;
    }
    // SAFETY: the buffer is this thread's, and nothing else uses it.
    let race = unsafe { &mut *state.report.get() };
    describe(site, address, old, &mut race.watcher);
    report::describe(access, &mut race.partner);
    blame::list_other_ways(state.slot.get(), old, &mut race.context);
    blame::with_culprits(state.slot.get(), old, |culprits| {
        // Two atomic accesses race by their sizes, and no stronger ordering would keep them apart.
        let culprits = if old.is_marked() && access.is(Kind::MARKED) { &[] } else { culprits };
        (race.is_by_order, race.blame_count) = (1, culprits.len() as u32);
        report::publish(access.session, race, culprits);
    });
    true
}

fn describe(site: &'static Site, address: usize, value: ShadowValue, side: &mut Side) {
    let (word, bytes, size) = (address & !(WORD - 1), value.bytes(), usize::from(site.size));
    let first_byte = word + bytes.trailing_zeros() as usize;
    // A shadow value holds all the bytes of its word that its site has touched, and nothing of other words.
    let (start, size) = match size {
        0 => (first_byte, bytes.count_ones() as usize),
        _ => (address - (address - first_byte) % size, size),
    };
    let past = past_threads::of(value).unwrap_or_default();
    (side.address, side.size, side.kind, side.site) = (start as u64, size as u64, site.kind, site.key());
    (side.thread, side.cpu, side.interrupt) = (past.thread, 0, site.in_interrupt.into());
    (side.capture, side.name, side.root_name) = (past.capture, past.name, past.root_name);
    (side.stamp, side.frame) = (ShadowValue::stamp(value.slot(), value.epoch()).0, 0);
    site.write_stack(&mut side.stack);
    side.spawned_at.0[0] = 0;
    sites::get(past.spawned_at).inspect(|spawn| spawn.write_stack(&mut side.spawned_at));
}
