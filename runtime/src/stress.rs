//! Seeded pauses that vary the schedule from run to run.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use crate::platform;
use crate::scout::Visit;
use crate::session::Session;
use crate::thread::Local;

/// Executions after which a site's chance of a pause has halved. Loops would take the whole budget.
const FADING: u32 = 8;

/// Relaxed: a budget that may be overdrawn a little.
static SPENT_NS: AtomicU64 = AtomicU64::new(0);

/// After the operation, so that a thread which has just taken a lock pauses inside it.
#[inline]
pub fn after_atomic(session: Session, local: &Local, visit: Visit) {
    let chance = session.plan.pause_chance;
    if chance != 0 && local.random_below((visit.occurrence / FADING + 1).saturating_mul(256)) < chance {
        pause(session, local, session.plan.pause_us);
    }
}

/// For both the new thread and its parent.
pub fn at_thread_start(session: Session, local: &Local) {
    if session.plan.start_pause_us != 0 && local.random_below(2) == 0 {
        pause(session, local, session.plan.start_pause_us);
    }
}

#[cold]
fn pause(session: Session, local: &Local, longest_us: u32) {
    // A pause inside a weak-memory window would only use up its partner's patience.
    if SPENT_NS.load(Relaxed) / 1000 < session.plan.pause_budget_us.into() && local.window.get().is_none() {
        let start = platform::now();
        platform::sleep(u64::from(local.random_below(longest_us) >> local.random_below(3)) * 1000);
        let paused = platform::now() - start;
        SPENT_NS.fetch_add(paused, Relaxed);
        session.count_delay(paused);
    }
}
