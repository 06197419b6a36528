//! Describes accesses, and writes races to the log at a limited rate.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::{context, standalone};
use crate::data::zeroed::Zeroed;
use crate::platform;
use crate::state::access::Access;
use crate::state::session::{self, Record, Session};
use crate::state::stack;
use crate::wire::{Blame, Counter, Kind, Plain, Race, Side, registry, tag};

/// Fills in what is cheap to know. Most watchpoints are never hit.
pub fn describe(access: &Access, side: &mut Side) {
    let Access { local, caller, span, .. } = *access;
    side.address = span.address as u64;
    side.size = span.size as u64;
    side.kind = span.kind;
    side.site = stack::site_key(local, caller);
    side.thread = local.id.get();
    side.cpu = platform::current_cpu();
    side.interrupt = local.in_interrupt().into();
    side.capture = local.capture.get();
    side.stamp = local.state.get().map_or(0, |state| state.stamp().0);
    side.frame = caller.frame as u64;
    side.name = local.name();
    stack::capture(local, caller, &mut side.stack);
    side.root_name = local.root_name();
    side.spawned_at.0[0] = 0;
    if let Some(info) = local.info.get() {
        // SAFETY: the parent wrote it before this thread began.
        side.spawned_at = unsafe { *info.spawned_at.get() };
    }
}

/// Starts a race in which `access` is the watcher.
pub fn begin(access: &Access, race: &mut Race) {
    describe(access, &mut race.watcher);
    race.partner.size = 0;
    race.partner.site = 0;
    (race.old_value, race.new_value, race.mask) = (0, 0, access.mask);
    (race.is_by_order, race.blame_count) = (0, 0);
}

/// Counts the race, and logs it unless its two sites were logged a moment ago.
pub fn log(session: Session, tag: u32, race: &mut Race, blame: &[Blame]) -> Option<Record> {
    let asserted = race.watcher.kind.has(Kind::ASSERT)
        || (race.partner.size != 0 && race.partner.kind.has(Kind::ASSERT));
    session.count(if asserted { Counter::AssertFailures } else { Counter::DataRaces });
    if is_repeat(session, race) {
        return None;
    }
    context::add(race);
    standalone::expect_race();
    let record = session.append(tag, &[race.as_bytes(), Blame::all_as_bytes(blame)]);
    if record.is_none() {
        session.count(Counter::ReportRaces);
    }
    record
}

/// Logs a finished race and, in a binary on its own, prints it.
pub fn publish(session: Session, race: &mut Race, blame: &[Blame]) {
    if log(session, tag::RACE, race, blame).is_some() {
        standalone::show(session, race);
    }
}

fn is_repeat(session: Session, race: &Race) -> bool {
    /// A pair of sites in the high half, and in the low the millisecond at which it was logged.
    // SAFETY: atomics.
    static RECENT: Zeroed<[AtomicU64; 4096]> = unsafe { Zeroed::new() };
    let sites = [race.watcher.site, race.partner.site];
    let pair = sites[0].min(sites[1]).wrapping_mul(0x9e37_79b1) ^ sites[0].max(sites[1]);
    // Tests that share a process and a race must each be told of it.
    let tests = [&race.watcher, &race.partner].into_iter().filter(|side| side.size != 0);
    let pair = tests.fold(pair, |pair, side| pair.wrapping_add(registry::hash_of(&side.root_name) as u32));
    let pair = pair.wrapping_add(race.blame_count * 2).wrapping_add(race.watcher.capture << 8).max(1);
    let now = ((platform::now() - session::started_at()) / 1_000_000) as u32;
    let entry = &RECENT[(pair >> 8) as usize % RECENT.len()];
    // Relaxed: a lost update costs one more record.
    let last = entry.load(Relaxed);
    let repeat =
        (last >> 32) as u32 == pair && now.wrapping_sub(last as u32) < session.settings.report_once_ms;
    if !repeat {
        entry.store(u64::from(pair) << 32 | u64::from(now), Relaxed);
    }
    repeat
}
