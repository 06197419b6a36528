//! Memory that begins or ends.

use super::entry::enter;
use super::events::check;
use crate::data::span::Span;
use crate::detect::order;
use crate::platform::Caller;
use crate::state::access::Access;
use crate::state::{benign, thread};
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
#[inline(always)]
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
