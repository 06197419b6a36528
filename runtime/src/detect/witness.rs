//! Holds threads at the accesses that the harness has aimed this run at.
//!
//! A hold is an ordinary watchpoint with a longer stall. Every hold ends by a deadline, so none can
//! deadlock a test. The counts here only steer that, so all accesses are `Relaxed`.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use crate::detect::scout::Visit;
use crate::detect::{patch, watch, weak};
use crate::platform;
use crate::state::access::{Access, Atomic};
use crate::state::session::Session;
use crate::state::thread;
use crate::wire::{Progress, Target, mode};

/// Other partners that may hit a hold before it stops waiting for its own.
const MOST_STRANGERS: u32 = 4;
/// How far a hold may be drawn out while other holds keep its partner back.
const MOST_EXTENSION: u64 = 5;
/// A thread that has not begun to run, on a loaded machine, is waited for this long.
const STARTING_THREAD_NS: u64 = 50_000_000;

static WASTED_NS: AtomicU64 = AtomicU64::new(0);
static LAST_HOLD_END: AtomicU64 = AtomicU64::new(0);

/// A target that a thread has come to.
#[derive(Clone, Copy)]
pub struct Hold {
    session: Session,
    pub target: &'static Target,
    progress: &'static Progress,
}

/// The index of the first target for `site`. The harness sorts them by site.
pub fn first_target(session: Session, site: u32) -> Option<usize> {
    let targets = session.targets.get(..session.plan.target_count as usize)?;
    Some(targets.partition_point(|target| target.site < site))
        .filter(|&at| targets.get(at).is_some_and(|t| t.site == site))
}

fn holds_from(session: Session, first: usize, site: u32) -> impl Iterator<Item = Hold> {
    let header = session.header();
    let all = header.targets.iter().zip(&header.progress).take(session.plan.target_count as usize);
    let own = all.skip(first).take_while(move |(target, _)| target.site == site);
    own.map(move |(target, progress)| Hold { session, target, progress })
}

#[inline(never)]
pub fn pursue(access: &Access, visit: Visit, atomic: Option<Atomic>) {
    let chosen = || {
        holds_from(access.session, visit.first_target(), visit.key).filter(|hold| hold.selects(access, visit))
    };
    // One stall serves every plain target of the site.
    let stepped = access.local.window.get().is_some();
    let plain = chosen().filter(|hold| hold.target.mode == mode::HOLD && !stepped && hold.begin());
    if let Some(longest) = plain.max_by_key(|hold| hold.target.hold_us) {
        stall(access, longest);
    }
    let mut reordering = chosen().filter(|hold| hold.target.mode != mode::HOLD);
    if !stepped
        && let Some(hold) =
            reordering.find(|hold| weak::can_pursue(access, hold.target, atomic) && hold.begin())
    {
        match hold.target.mode {
            mode::MISSING_RELEASE => weak::follow_to_release(access, Some(hold)),
            _ => weak::offer(access, hold),
        }
    }
}

fn stall(access: &Access, hold: Hold) {
    let _live = patch::Live::now();
    let start = platform::now();
    for _ in 0..MOST_STRANGERS {
        let Some(partner) = watch::watch_until(access, true, || hold.deadline(start)) else { break };
        hold.met(partner);
        if hold.has_succeeded() {
            break;
        }
    }
    hold.end(start);
}

impl Hold {
    fn selects(&self, access: &Access, visit: Visit) -> bool {
        let Target { occurrence, page_offset, scatter, max_holds, .. } = *self.target;
        if self.has_succeeded() || self.progress.holds.load(Relaxed) >= max_holds {
            return false;
        }
        let distance = (page_offset as usize).wrapping_sub(access.span.address) % platform::PAGE_BYTES;
        let on_offset = page_offset == Target::ANY_OFFSET || distance < access.span.size;
        // Scouting merges the accesses of one site to a word, and remembers the last.
        let slack = if page_offset == Target::ANY_OFFSET { 1 } else { 8 };
        let on_time = occurrence == 0 || occurrence.wrapping_sub(visit.occurrence) < slack;
        on_offset
            && on_time
            && (scatter == 0 || access.local.random_below(visit.occurrence / scatter + 2) == 0)
    }

    fn is_affordable(&self) -> bool {
        WASTED_NS.load(Relaxed) / 1000 < self.session.plan.hold_budget_us.into()
    }

    /// Counts one more stall of a hold that has begun, if the target allows it.
    pub fn can_go_on(&self) -> bool {
        self.is_affordable() && self.progress.holds.fetch_add(1, Relaxed) < self.target.max_holds
    }

    /// Counts the hold, and says whether the run has room for it.
    fn begin(&self) -> bool {
        // One window at a time, or a thread would wait for a partner that waits for it.
        let is_possible = self.is_affordable() && (self.target.mode == mode::HOLD || !weak::is_any_held());
        if is_possible { &self.progress.holds } else { &self.progress.starved }.fetch_add(1, Relaxed);
        is_possible
    }

    /// When a hold that began at `start` should give up, as things stand.
    pub fn deadline(&self, start: u64) -> u64 {
        let length = u64::from(self.target.hold_us) * 1000;
        // Two threads that hold for each other must not give up together.
        let length = length + (start >> 4) % (length / 4 + 1);
        let extended = (start.max(LAST_HOLD_END.load(Relaxed)) + length).min(start + length * MOST_EXTENSION);
        let now = platform::now();
        if now >= extended && now < start + STARTING_THREAD_NS && thread::STARTING.load(Relaxed) != 0 {
            LAST_HOLD_END.store(now, Relaxed);
            return now + length;
        }
        extended
    }

    /// Notes a race with `partner`, which ends every target of the site that waits for it.
    pub fn met(&self, partner: u32) {
        let first = first_target(self.session, self.target.site).unwrap_or(0);
        let siblings = holds_from(self.session, first, self.target.site);
        let awaited = siblings.filter(|other| other.target.partner == partner);
        // A race in time is there under any ordering, and one through an ordering may yet show in time.
        let settled =
            awaited.filter(|other| self.target.mode == mode::HOLD || other.target.mode == self.target.mode);
        settled.for_each(|other| other.progress.hit.store(1, Relaxed));
    }

    fn has_succeeded(&self) -> bool {
        self.progress.hit.load(Relaxed) != 0
    }

    pub fn end(&self, start: u64) {
        let end = platform::now();
        LAST_HOLD_END.store(end, Relaxed);
        self.session.count_delay(end - start);
        if !self.has_succeeded() {
            WASTED_NS.fetch_add(end - start, Relaxed);
        }
    }
}
