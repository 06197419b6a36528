//! Seeded pauses that vary the schedule from run to run.
//!
//! A choice depends on the seed and the place alone, so a run with watchpoints can repeat the pauses of the
//! run that found its suspects.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::order;
use crate::data::random::Random;
use crate::platform;
use crate::state::access::{Access, Atomic};
use crate::state::session::Session;
use crate::state::stack;
use crate::state::thread::Local;
use crate::state::thread_info::ThreadInfo;

/// Executions after which a site's chance of a pause has halved. Loops would take the whole budget.
const FADING: u32 = 8;

/// Relaxed: a budget that may be overdrawn a little.
static SPENT_NS: AtomicU64 = AtomicU64::new(0);

fn random_at(session: Session, local: &Local, place: u64) -> Random {
    Random::new([session.plan.seed, place, local.info.get().map_or(0, |info| info.ordinal.get().into())])
}

/// The pause follows the operation, so that a thread which has just taken a lock pauses inside it, and one
/// which has just checked a flag pauses before it acts on it.
#[inline(always)]
pub fn after_atomic(access: &Access, atomic: Atomic) {
    if access.session.plan.pause_chance != 0 {
        consider_pause(access, atomic);
    }
}

#[inline(never)]
fn consider_pause(access: &Access, atomic: Atomic) {
    let Access { session, local, caller, .. } = *access;
    let Some(state) = local.state.get().filter(|_| order::is_tested_code(local)) else { return };
    let key = stack::site_key(local, caller);
    let occurrence = state.visit(!key);
    if session.plan.pause_only_checks != 0 && (atomic.writes() || occurrence > 2) {
        return;
    }
    let mut random = random_at(session, local, u64::from(key) << 32 | u64::from(occurrence));
    if random.below((occurrence / FADING + 1).saturating_mul(256)) < session.plan.pause_chance {
        pause(session, random, session.plan.pause_us);
    }
}

/// A new thread waits here until its parent is back from spawning it. If it ended before the parent dropped
/// its handle, it would be ordered before the next child.
pub fn await_parent(info: &ThreadInfo) {
    const STEP_NS: u64 = 20_000;
    const MOST_STEPS: u32 = 100;
    for _ in 0..MOST_STEPS {
        let is_back = info.announced.load(Relaxed) == info.ordinal.get();
        platform::sleep(STEP_NS);
        if is_back {
            break;
        }
    }
}

/// Both the new thread and its parent call this. `child` is the new thread's ordinal.
pub fn at_thread_start(session: Session, local: &Local, child: u32) {
    let mut random = random_at(session, local, child.into());
    if session.plan.start_pause_us != 0 && random.below(2) == 0 {
        pause(session, random, session.plan.start_pause_us);
    }
}

#[cold]
fn pause(session: Session, mut random: Random, longest_us: u32) {
    if SPENT_NS.load(Relaxed) / 1000 < session.plan.pause_budget_us.into() {
        let start = platform::now();
        platform::sleep(u64::from(random.below(longest_us) >> random.below(3)) * 1000);
        let paused = platform::now() - start;
        SPENT_NS.fetch_add(paused, Relaxed);
        session.count_delay(paused);
    }
}
