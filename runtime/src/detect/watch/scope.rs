//! Watchpoints that last as long as a scoped assertion.

use core::sync::atomic::Ordering::Relaxed;

use super::table::{Armed, SLOT_DATA, SLOTS, SLOTS_EVER_USED, Watchpoint};
use crate::data::span::Span;
use crate::detect::patch;
use crate::report;
use crate::state::access::Access;
use crate::state::session::Session;
use crate::state::thread::Local;
use crate::wire::Kind;

/// Arms a watchpoint that lasts until `end_scope` gets the token, which is never 0.
pub fn begin_scope(access: &Access) -> Option<usize> {
    let live = patch::Live::now();
    let mut watchpoint = Watchpoint::claim(access.session)?;
    report::begin(access, watchpoint.race());
    let span = Span { kind: access.span.kind | Kind::SCOPED, ..access.span };
    let Armed { watchpoint, ticket, .. } = watchpoint.arm(access.local, span, false);
    let index = watchpoint.index;
    SLOT_DATA[index].scope.set(Some((ticket, span, live)));
    core::mem::forget(watchpoint);
    Some(index + 1)
}

pub fn end_scope(session: Session, token: usize) {
    let index = token.wrapping_sub(1);
    if let Some((ticket, span, _live)) = SLOT_DATA.get(index).and_then(|data| data.scope.take()) {
        Armed { watchpoint: Watchpoint { session, index }, ticket, span }.disarm().0.settle();
    }
}

/// Ends the scopes whose guards an exiting thread forgot.
pub fn end_leaked_scopes(session: Session, local: &Local) {
    for (index, slot) in SLOTS.iter().enumerate().take(SLOTS_EVER_USED.load(Relaxed)) {
        // A torn view cannot name this thread, which has armed nothing lately.
        if slot.peek().is_some_and(|(_, span, owner)| owner == local.id.get() && span.kind.has(Kind::SCOPED))
        {
            end_scope(session, index + 1);
        }
    }
}
