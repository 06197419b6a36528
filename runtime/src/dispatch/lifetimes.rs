//! Memory that begins or ends.

use super::entry::{begin, enter, leave};
use super::events::check;
use crate::data::shadow_value::ShadowValue;
use crate::data::span::Span;
use crate::detect::order;
use crate::platform::Caller;
use crate::schedule;
use crate::state::access::Access;
use crate::state::blocks::{self, Block};
use crate::state::session::Session;
use crate::state::thread_state::CLOCKS;
use crate::state::{benign, sites, thread};
use crate::wire::{Kind, flag};

/// The thread has been given memory. With a `caller`, that counts as a write to it.
#[inline(never)]
pub fn allocate(address: usize, size: usize, caller: Option<Caller>) {
    let local = thread::local();
    order::forget(address, size, |left| {
        if let Some(state) = local.state.get().filter(|state| !state.follows(left)) {
            enter(|_, _| order::acquire_from_last_owner(local, state, left));
        }
    });
    if let Some(caller) = caller.filter(|_| order::marks_allocations(local)) {
        with_write(Span { address, size, kind: Kind::WRITE }, caller, order::mark_allocation);
    }
}

/// Remembers a block of the heap for reports. Under the scheduler only a run that tells its story does, since
/// each page that a schedule touches costs time.
#[inline(never)]
pub fn note_block(start: usize, size: usize, caller: Caller) {
    /// Each site costs a walk of the stack, so only a thread's first blocks get one.
    const BLOCKS_WITH_SITES: u32 = 512;
    let local = thread::local();
    let Some((session, state)) = Session::get().zip(local.state.get()) else { return };
    // SAFETY: the harness does not write the request while its schedule runs.
    let is_told = || schedule::is_on() && unsafe { (*session.exchange.request.get()).logs_from } != 0;
    if session.plan.scheduling != 0 && !is_told() {
        return;
    }
    state.allocations.set(state.allocations.get().saturating_add(1));
    let is_thorough = session.plan.is_thorough != 0 || session.plan.scheduling != 0;
    let mut allocated = state.stamp();
    let is_early = state.allocations.get() <= BLOCKS_WITH_SITES && !order::runs_tests(local);
    if (is_early || is_thorough) && !local.context().busy && sites::has_room_to_spare() {
        // This is the site of the block's marker, if it has one. `enter` could add a step to a schedule.
        let access = Access::exact(session, local, caller, Span { address: start, size, kind: Kind::WRITE });
        begin(local);
        allocated = allocated.at_site(sites::number(&access, state, &CLOCKS.arena).unwrap_or(0));
        leave(local);
    }
    blocks::note_allocation(Block { start, size, allocated });
}

/// Follows the `free` of a block of the heap.
#[inline(always)]
pub fn note_block_freed(start: usize) {
    blocks::note_free(start, || thread::local().state.get().map_or(ShadowValue::NONE, |state| state.stamp()));
}

#[inline(never)]
pub fn free(address: usize, size: usize, caller: Caller) {
    let span = Span { address, size, kind: Kind::WRITE | Kind::FREE };
    let is_done = enter(|session, local| {
        let access = Access::exact(session, local, caller, span);
        if session.has(flag::FREE_IS_WRITE) { check(&access) } else { order::free(&access, false) }
    });
    if is_done.is_none() {
        order::forget(address, size, |_| ());
    }
    benign::forget_ranges_in(&span);
}

/// A local variable whose address has escaped goes out of scope.
#[inline(never)]
pub fn end_local(address: usize, size: usize, caller: Caller) {
    if order::has_unordered_history(thread::local(), address, size) {
        with_write(Span { address, size, kind: Kind::WRITE | Kind::FREE }, caller, order::end_local);
    }
}

/// The thread-locals of a thread that is ending go out of scope. Watchpoints do not see that.
pub fn end_thread_storage(address: usize, size: usize, caller: Caller) {
    with_write(Span { address, size, kind: Kind::WRITE | Kind::FREE }, caller, order::end_thread_storage);
}

/// The option that makes a free a write does the same for every other start and end.
#[inline(never)]
fn with_write(span: Span, caller: Caller, record: fn(&Access)) {
    enter(|session, local| {
        let access = Access::exact(session, local, caller, span);
        if session.has(flag::FREE_IS_WRITE) && session.is_enabled() && !access.is_ignored() {
            record(&access);
        }
    });
}
