//! The partner's side of a watchpoint.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::slot::{Slot, Ticket};
use super::table::{LINGER_NS, SLOT_DATA, SLOTS, SLOTS_EVER_USED};
use super::value::value_of;
use crate::data::span::Span;
use crate::platform::{self, SignalsBlocked};
use crate::report;
use crate::schedule;
use crate::state::access::Access;
use crate::state::benign;
use crate::wire::{Kind, tag};

/// Takes every watchpoint that `access` races with.
#[inline(never)]
pub fn hit_watchpoints(access: &Access) {
    let slots = SLOTS.iter().zip(SLOT_DATA.iter()).take(SLOTS_EVER_USED.load(Relaxed));
    for (index, (slot, data)) in slots.enumerate() {
        let Some((ticket, watched, owner)) = slot.peek().filter(|seen| seen.1.races_with(&access.span))
        else {
            continue;
        };
        let own = owner == access.local.id.get();
        // A thread that stalls makes no access, so this is its signal handler. A thread never races with its
        // own scoped assertion.
        let in_flight = watched.kind.has(Kind::SCOPED);
        let interrupted_here = usize::from(access.local.context().interrupted_stall) == index + 1;
        // SeqCst: a handler that has begun may order its thread after this one. See `Interruption`.
        let pending = if own { interrupted_here } else { data.interruptions.load(SeqCst) % 2 == 0 };
        let writes =
            writes_now(&watched, data.expected.load(Relaxed)) || writes_now(&access.span, access.expected);
        // POSIX has a handler save and restore `errno`.
        if !pending || !writes || (own && platform::is_errno(access.span.address)) {
            continue;
        }
        // C lets a thread share a `volatile sig_atomic_t` with its own handler.
        let is_volatile_word = |span: &Span| span.kind.has(Kind::VOLATILE | Kind::MARKED) && span.size <= 8;
        let ignored = access.is_ignored()
            || benign::covers(&access.span)
            || (own && is_volatile_word(&watched) && is_volatile_word(&access.span));
        if ignored && in_flight {
            continue;
        }
        let blocked = SignalsBlocked::new();
        if !slot.take(ticket) {
            continue;
        }
        // A child made by a bare `clone` or `vfork` sees its parent's watchpoints.
        if !ignored && data.process.get() == platform::process_id() {
            // SAFETY: the slot is taken, by this thread.
            let race = unsafe { &mut *data.race.get() };
            report::describe(access, &mut race.partner);
            // If this handler leaves by `longjmp`, the watcher never makes its access.
            data.deferred.set(data.deferred.get() || own);
            if !data.deferred.get() {
                let tag = if watched.kind.has(Kind::SCOPED) { tag::RACE } else { tag::PROVISIONAL_RACE };
                data.logged.set(report::log(access.session, tag, race, &[]));
            }
        }
        slot.hand_back(ticket);
        platform::wake(&slot.state);
        drop(blocked);
        if schedule::controls(access.local) {
            schedule::note_hit();
        } else if access.is(Kind::FREE) && !own && !in_flight {
            spare_from_use_after_free(slot, ticket);
        }
    }
}

/// A compare-exchange that would succeed now is a write in an execution as valid as this one, even
/// if another thread then gets in first.
fn writes_now(span: &Span, expected: u64) -> bool {
    span.kind.has(Kind::WRITE) && (!span.kind.has(Kind::CONDITIONAL) || value_of(span) == Some(expected))
}

/// Lets the watcher make its access before the block goes, as it would have without the stall.
fn spare_from_use_after_free(slot: &Slot, ticket: Ticket) {
    for _ in 0..1000 {
        let waiting = slot.awaits_watcher(ticket);
        platform::sleep(4 * LINGER_NS);
        if !waiting {
            break;
        }
    }
}
