//! Seeded pauses that vary the schedule from run to run.
//!
//! A choice depends on the seed and the place alone, so a witness run can repeat a scouting run's.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use crate::data::dice::Dice;
use crate::detect::scout::Visit;
use crate::platform;
use crate::state::access::Atomic;
use crate::state::session::Session;
use crate::state::thread::Local;

/// Executions after which a site's chance of a pause has halved. Loops would take the whole budget.
const FADING: u32 = 8;

/// Relaxed: a budget that may be overdrawn a little.
static SPENT_NS: AtomicU64 = AtomicU64::new(0);

fn dice_at(session: Session, local: &Local, place: u64) -> Dice {
    Dice::new([session.plan.seed, place, local.peer.get().map_or(0, |peer| peer.ordinal.get().into())])
}

/// After the operation, so that a thread which has just taken a lock pauses inside it, and one which
/// has just checked a flag pauses before it acts on it.
#[inline]
pub fn after_atomic(session: Session, local: &Local, visit: Visit, atomic: Atomic) {
    let chance = session.plan.pause_chance;
    if chance == 0 || (session.plan.pause_only_checks != 0 && (atomic.writes() || visit.occurrence > 2)) {
        return;
    }
    let mut dice = dice_at(session, local, u64::from(visit.key) << 32 | u64::from(visit.occurrence));
    if dice.below((visit.occurrence / FADING + 1).saturating_mul(256)) < chance {
        pause(session, local, dice, session.plan.pause_us);
    }
}

/// For both the new thread and its parent. `child` is the new thread's ordinal.
pub fn at_thread_start(session: Session, local: &Local, child: u32) {
    let mut dice = dice_at(session, local, child.into());
    if session.plan.start_pause_us != 0 && dice.below(2) == 0 {
        pause(session, local, dice, session.plan.start_pause_us);
    }
}

#[cold]
fn pause(session: Session, local: &Local, mut dice: Dice, longest_us: u32) {
    // A pause inside a weak-memory window would only use up its partner's patience.
    if SPENT_NS.load(Relaxed) / 1000 < session.plan.pause_budget_us.into() && local.window.get().is_none() {
        let start = platform::now();
        platform::sleep(u64::from(dice.below(longest_us) >> dice.below(3)) * 1000);
        let paused = platform::now() - start;
        SPENT_NS.fetch_add(paused, Relaxed);
        session.count_delay(paused);
    }
}
