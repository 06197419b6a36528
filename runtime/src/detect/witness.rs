//! Holds threads at the accesses that the harness has aimed this run at.
//!
//! A hold is an ordinary watchpoint with a longer stall. Every hold ends by a deadline, so none can
//! deadlock a test. The counts here only steer that, so all accesses are `Relaxed`.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::patch;
use super::watch::stall;
use crate::platform;
use crate::state::access::Access;
use crate::state::session::Session;
use crate::state::thread_state::{CLOCKS, ThreadState};
use crate::state::{targets, thread_info};
use crate::wire::{Progress, Target};

/// A hold stops waiting for its own partner after this many hits by others.
const MOST_OTHER_PARTNERS: u32 = 4;
/// A hold may last this many times as long while other holds delay its partner.
const MOST_EXTENSION: u64 = 5;
/// A thread that has not begun to run, on a loaded machine, is waited for this long.
const STARTING_THREAD_NS: u64 = 50_000_000;

static WASTED_NS: AtomicU64 = AtomicU64::new(0);
static LAST_HOLD_END: AtomicU64 = AtomicU64::new(0);

/// A target that a thread has come to.
#[derive(Clone, Copy)]
struct Hold {
    session: Session,
    target: &'static Target,
    progress: &'static Progress,
}

fn holds_at(session: Session, site: u32) -> impl Iterator<Item = Hold> {
    let holds = targets::at(session, site).filter(|(target, _)| target.weakens == 0);
    holds.map(move |(target, progress)| Hold { session, target, progress })
}

#[inline(never)]
pub fn hold_at(access: &Access, state: &ThreadState, site: u32) {
    // SAFETY: the clocks are this thread's, and the reference is dropped at once.
    let age = CLOCKS.slots.epoch(state.slot.get()) - unsafe { state.clocks() }.first_epoch();
    let occurrence = state.visit(site);
    let chosen =
        holds_at(access.session, site).filter(|hold| hold.selects(access, age, occurrence) && hold.begin());
    // One stall serves every target of the site.
    if let Some(longest) = chosen.max_by_key(|hold| hold.target.hold_us) {
        stall(access, longest);
    }
}

fn stall(access: &Access, hold: Hold) {
    let _live = patch::Live::now();
    let start = platform::now();
    for _ in 0..MOST_OTHER_PARTNERS {
        let Some(partner) = stall::watch_until(access, true, || hold.deadline(start)) else { break };
        hold.met(partner);
        if hold.has_succeeded() {
            break;
        }
    }
    hold.end(start);
}

impl Hold {
    fn selects(&self, access: &Access, age: u32, occurrence: u32) -> bool {
        let Target { page_offset, scatter, max_holds, .. } = *self.target;
        if self.has_succeeded() || self.progress.holds.load(Relaxed) >= max_holds {
            return false;
        }
        let distance = (page_offset as usize).wrapping_sub(access.span.address) % platform::PAGE_BYTES;
        let on_offset = page_offset == Target::ANY_OFFSET || distance < access.span.size;
        on_offset
            && age >= self.target.age
            && (scatter == 0 || access.local.random_below(occurrence / scatter + 2) == 0)
    }

    fn is_affordable(&self) -> bool {
        WASTED_NS.load(Relaxed) / 1000 < self.session.plan.hold_budget_us.into()
    }

    /// Counts the hold, and says whether the run has room for it.
    fn begin(&self) -> bool {
        let is_possible = self.is_affordable();
        if is_possible { &self.progress.holds } else { &self.progress.starved }.fetch_add(1, Relaxed);
        is_possible
    }

    /// When a hold that began at `start` should give up, as things stand.
    fn deadline(&self, start: u64) -> u64 {
        let length = u64::from(self.target.hold_us) * 1000;
        // Two threads that hold for each other must not give up together.
        let length = length + (start >> 4) % (length / 4 + 1);
        let extended = (start.max(LAST_HOLD_END.load(Relaxed)) + length).min(start + length * MOST_EXTENSION);
        let now = platform::now();
        if now >= extended && now < start + STARTING_THREAD_NS && thread_info::STARTING.load(Relaxed) != 0 {
            LAST_HOLD_END.store(now, Relaxed);
            return now + length;
        }
        extended
    }

    /// Notes a race with `partner`, which ends every target of the site that waits for it.
    fn met(&self, partner: u32) {
        let awaited =
            holds_at(self.session, self.target.site).filter(|other| other.target.partner == partner);
        awaited.for_each(|other| other.progress.hit.store(1, Relaxed));
    }

    fn has_succeeded(&self) -> bool {
        self.progress.hit.load(Relaxed) != 0
    }

    fn end(&self, start: u64) {
        let end = platform::now();
        LAST_HOLD_END.store(end, Relaxed);
        self.session.count_delay(end - start);
        if !self.has_succeeded() {
            WASTED_NS.fetch_add(end - start, Relaxed);
        }
    }
}
