//! Logs conflicts that are not proved, for the harness to aim watchpoints at.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use super::occurrences::Class;
use crate::data::shadow_value::ShadowValue;
use crate::platform::PAGE_BYTES;
use crate::state::access::Access;
use crate::state::past_threads::{self, PastThread};
use crate::state::thread_state::acquisitions_of;
use crate::state::{session, sites};
use crate::wire::{Kind, Operation, Plain, Suspect, SuspectSide, tag};

/// The limit applies separately to unordered and to ordered conflicts.
const MOST_LOGGED: u32 = 8192;

/// Relaxed: a limit that may be passed a little.
static LOGGED: [AtomicU32; 2] = [const { AtomicU32::new(0) }; 2];

#[cold]
pub fn note(access: &Access, class: Class, address: usize, old: ShadowValue, new: ShadowValue) -> Option<()> {
    let ordered = !matches!(class, Class::Unordered);
    let logged = Some(&LOGGED[usize::from(ordered)]).filter(|logged| logged.load(Relaxed) < MOST_LOGGED)?;
    let [first, second] = [old, new].map(|value| past_threads::of(value).unwrap_or_default());
    let (old_site, across_tests) = (sites::get(old.site())?, first.root != second.root);
    // An access after a join can overlap the joined thread only if it belongs to another test. A free that a
    // reference count ordered comes last in every schedule.
    if (matches!(class, Class::Outlived) && !across_tests) || (ordered && old_site.kind.has(Kind::FREE)) {
        return None;
    }
    let side = |value: ShadowValue, past: PastThread| {
        let (site, age) = (sites::get(value.site())?, value.epoch().saturating_sub(past.first_epoch));
        Some(SuspectSide { pc: site.pc() as u64, site: site.key(), age, root_name: past.root_name })
    };
    let suspect = Suspect {
        first: side(old, first)?,
        second: side(new, second)?,
        page_offset: (address % PAGE_BYTES) as u32,
        gap_us: session::microseconds_since(old_site.first_run_at),
        ordered: ordered.into(),
        across_tests: across_tests.into(),
        lacks_lock: (old.writes() && new.writes() && are_locked_apart([old, new])).into(),
        unused: 0,
    };
    logged.fetch_add(1, Relaxed);
    access.session.append(tag::SUSPECT, &[suspect.as_bytes()]).map(drop)
}

/// The lockset rule of Eraser. Rust's locks are left out, since we cannot tell them from other atomics here.
fn are_locked_apart(accesses: [ShadowValue; 2]) -> bool {
    let locks = |access: ShadowValue| {
        let held = acquisitions_of(access.slot()).into_iter().flat_map(move |all| all.at(access.epoch()));
        held.filter(|lock| lock.operation == Operation::NONE).map(|lock| lock.address)
    };
    let is_known = |access: &ShadowValue| {
        acquisitions_of(access.slot()).is_some_and(|all| all.is_complete_at(access.epoch()))
    };
    let [first, second] = accesses;
    accesses.iter().all(|access| is_known(access) || locks(*access).next().is_some())
        && locks(first).chain(locks(second)).next().is_some()
        && !locks(first).any(|lock| locks(second).any(|other| other == lock))
}
