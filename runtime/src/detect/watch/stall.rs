//! The watcher's side of a watchpoint.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::fence;

use super::hit::hit_watchpoints;
use super::table::{LINGER_NS, SLOT_DATA, Watchpoint};
use super::value::value_of;
use crate::data::span::Span;
use crate::platform::{self, SignalsBlocked};
use crate::report;
use crate::schedule::{self, NEVER, Wait};
use crate::state::access::Access;
use crate::state::benign;
use crate::wire::schedule::WaitKind;
use crate::wire::{Counter, Kind, flag};

/// How a watcher waits.
#[derive(Clone, Copy)]
pub struct Stall {
    pub nanoseconds: u64,
    /// Gives up the processor, so that a partner can run on it.
    pub sleeps: bool,
}

/// Watches `access` for a sampling stall.
pub fn watch(access: &Access, stall: Stall) {
    let end = platform::now() + stall.nanoseconds;
    watch_until(access, stall.sleeps, || end);
}

/// Holds the thread until a partner comes, or no other thread can get on.
pub fn watch_in_virtual_time(access: &Access) {
    watch_until(access, true, || 0);
}

/// Watches `access` and reports what it sees. Returns the site of a partner that it raced with, or
/// `Some(0)` for one that is unknown or does not count.
pub fn watch_until(access: &Access, sleeps: bool, deadline: impl Fn() -> u64) -> Option<u32> {
    let Access { session, local, span, mask, .. } = *access;
    if benign::covers(&span) {
        return None;
    }
    let mut watchpoint = Watchpoint::claim(session)?;
    let _blocked = (!session.has(flag::INTERRUPT_WATCHER)).then(SignalsBlocked::new);
    report::begin(access, watchpoint.race());
    let always_changed = span.size > 8 || span.kind.has(Kind::ASSERT | Kind::FREE);
    let needs_change = mask != 0 || (session.has(flag::VALUE_CHANGE_ONLY) && !always_changed);
    let index = watchpoint.index;
    SLOT_DATA[index].expected.store(access.expected, Relaxed);
    local.change_context(|context| context.stalled_at = index as u16 + 1);
    let armed = watchpoint.arm(local, span, needs_change);
    // Two threads that arm at once would otherwise both stall in vain. SeqCst: one sees the other.
    fence(SeqCst);
    if mask == 0 {
        hit_watchpoints(access);
    }
    let old = value_of(&span);
    if schedule::controls(local) {
        let is_hit = || !armed.is_untouched();
        schedule::block(access, Wait { probe: Some(&is_hit), ..Wait::new(WaitKind::WATCHPOINT, 0, NEVER) });
    } else {
        armed.wait(sleeps, deadline);
    }
    let mut new = if armed.is_untouched() { value_of(&span) } else { old };
    if new != old {
        // The writer may have passed its hook just before the slot was armed, and come again.
        let end = platform::now() + LINGER_NS;
        armed.wait(true, || end);
    }
    let (mut watchpoint, hit) = armed.disarm();
    local.change_context(|context| context.stalled_at = 0);
    // Relaxed: only this thread writes it.
    let interrupted = SLOT_DATA[index].interruptions.load(Relaxed) != 0;
    let race = watchpoint.race();
    let named = hit && race.partner.size != 0;
    if named && !race.partner.kind.has(Kind::FREE) {
        // The partner goes first, so that its write shows and a block that we free is still there.
        platform::sleep(LINGER_NS);
        new = value_of(&span);
    }
    let change = old.zip(new).filter(|&(old, new)| is_change(access, old, new));
    let changed = change.is_some();
    if let Some(values) = change {
        (race.old_value, race.new_value) = values;
    }
    if !hit {
        let is_explained = || benign::was_written(&span) || is_caused_by_stall(&span, race.watcher.cpu, old);
        let unexplained = changed && !interrupted && !span.kind.has(Kind::MARKED) && !is_explained();
        if unexplained {
            session.count(Counter::RacesUnknownOrigin);
            if session.has(flag::UNKNOWN_ORIGIN) || span.kind.has(Kind::ASSERT) {
                report::publish(session, race, &[]);
            }
        }
        return unexplained.then_some(0);
    }
    let counts = named && (!needs_change || changed || race.partner.kind.has(Kind::FREE));
    let partner = if counts { race.partner.site } else { 0 };
    if counts && SLOT_DATA[index].deferred.get() {
        report::publish(session, race, &[]);
    }
    watchpoint.settle();
    Some(partner)
}

/// A stall can move the thread to another processor, which the kernel notes in the thread's `struct rseq`.
/// Where the program has registered that itself, the word is known by holding the number of the processor.
fn is_caused_by_stall(span: &Span, old_cpu: u32, old: Option<u64>) -> bool {
    let holds_cpu = |value: Option<u64>, cpu: u32| value.is_some_and(|value| value as u32 == cpu);
    platform::is_in_own_rseq(span.address)
        || (holds_cpu(old, old_cpu) && holds_cpu(value_of(span), platform::current_cpu()))
}

fn is_change(access: &Access, old: u64, new: u64) -> bool {
    let difference = (old ^ new) & if access.mask == 0 { u64::MAX } else { access.mask };
    let is_plain_read = !access.is(Kind::WRITE | Kind::ASSERT | Kind::MARKED);
    // Flags are often set and tested one bit at a time, but a change between 0 and 1 guards data.
    let is_flag = difference.is_power_of_two() && old | new != 1;
    difference != 0 && !(access.session.has(flag::PERMISSIVE) && is_plain_read && is_flag)
}
