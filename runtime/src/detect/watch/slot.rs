//! One watchpoint, and the hand-over between its watcher and the thread that hits it.
//!
//! ```text
//! Free -claim-> Claimed -arm-> Armed -disarm-> Claimed -release-> Free
//!                                |                ^
//!                              take             disarm
//!                                v                |
//!                              Taken -hand_back-> Hit
//! ```
//!
//! The report that goes with a slot belongs to the watcher while it is Claimed, and to the one
//! partner whose `take` succeeded while it is Taken. Every arming starts a new generation, so a
//! successful `take` proves that the range which `peek` read was watched all along.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
#[cfg(not(test))]
use core::sync::atomic::{AtomicU32, AtomicUsize, fence};

#[cfg(test)]
use loom::sync::atomic::{AtomicU32, AtomicUsize, fence};

use crate::data::span::Span;
use crate::wire::Kind;

const FREE: u32 = 0;
const CLAIMED: u32 = 1;
const ARMED: u32 = 2;
const TAKEN: u32 = 3;
const HIT: u32 = 4;
const PHASE: u32 = 7;

fn in_phase(state: u32, phase: u32) -> u32 {
    state & !PHASE | phase
}

/// One arming of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disarmed {
    Untouched,
    Hit,
    /// The partner is still writing its side. Ask again.
    Busy,
}

#[cfg_attr(test, derive(Default))]
pub struct Slot {
    pub state: AtomicU32,
    kind: AtomicU32,
    owner: AtomicU32,
    address: AtomicUsize,
    size: AtomicUsize,
}

impl Slot {
    pub fn claim(&self) -> bool {
        // Relaxed: only a hint, which the exchange checks.
        let state = self.state.load(Relaxed);
        // Acquire: the last watcher is done with the report.
        state & PHASE == FREE
            && self.state.compare_exchange(state, in_phase(state, CLAIMED), Acquire, Relaxed).is_ok()
    }

    pub fn arm(&self, span: Span, owner: u32) -> Ticket {
        // With the fence in `peek`: whoever reads the new range sees that the old arming is over.
        fence(Release);
        // Relaxed: the store of the state publishes these, and only the watcher writes it now.
        self.address.store(span.address, Relaxed);
        self.size.store(span.size, Relaxed);
        self.kind.store(span.kind.0, Relaxed);
        self.owner.store(owner, Relaxed);
        let armed = in_phase(self.state.load(Relaxed).wrapping_add(PHASE + 1), ARMED);
        // Release: publishes the range and the watcher's side of the report.
        self.state.store(armed, Release);
        Ticket(armed)
    }

    /// What is watched and by which thread. It may be torn unless `take` then succeeds.
    pub fn peek(&self) -> Option<(Ticket, Span, u32)> {
        // Acquire: pairs with `arm`.
        let state = self.state.load(Acquire);
        if state & PHASE != ARMED {
            return None;
        }
        // Relaxed: the fence orders these before the exchange in `take`, which validates them.
        let (address, size) = (self.address.load(Relaxed), self.size.load(Relaxed));
        let (kind, owner) = (Kind(self.kind.load(Relaxed)), self.owner.load(Relaxed));
        fence(Acquire);
        Some((Ticket(state), Span { address, size, kind }, owner))
    }

    pub fn take(&self, ticket: Ticket) -> bool {
        // Relaxed: `peek` has acquired this very arming.
        self.state.compare_exchange(ticket.0, in_phase(ticket.0, TAKEN), Relaxed, Relaxed).is_ok()
    }

    pub fn hand_back(&self, ticket: Ticket) {
        // Release: publishes the partner's side of the report.
        self.state.store(in_phase(ticket.0, HIT), Release);
    }

    pub fn is_armed(&self, ticket: Ticket) -> bool {
        // Relaxed: no later read depends on the answer.
        self.state.load(Relaxed) == ticket.0
    }

    /// Whether the watcher has yet to finish with a hit on this arming.
    pub fn awaits_watcher(&self, ticket: Ticket) -> bool {
        // Relaxed: no later read depends on the answer.
        [HIT, CLAIMED].map(|phase| in_phase(ticket.0, phase)).contains(&self.state.load(Relaxed))
    }

    pub fn disarm(&self, ticket: Ticket) -> Disarmed {
        let claimed = in_phase(ticket.0, CLAIMED);
        // Acquire: pairs with `hand_back` when the exchange fails.
        match self.state.compare_exchange(ticket.0, claimed, Acquire, Acquire) {
            Ok(_) => Disarmed::Untouched,
            Err(state) if state & PHASE == HIT => {
                // Relaxed: nobody else writes the state in this phase.
                self.state.store(claimed, Relaxed);
                Disarmed::Hit
            }
            Err(_) => Disarmed::Busy,
        }
    }

    /// Frees the slot from any phase. Its watcher calls this, or the only thread after a fork.
    pub fn release(&self) {
        // Release: pairs with `claim`. The load is of a value that nobody else changes now.
        self.state.store(in_phase(self.state.load(Relaxed), FREE), Release);
    }
}

#[cfg(test)]
mod tests {
    use loom::cell::UnsafeCell;
    use loom::sync::Arc;
    use loom::thread;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// The report holds the watched address and how many partners wrote to it.
    #[derive(Default)]
    struct Watchpoint {
        slot: Slot,
        report: UnsafeCell<(usize, u32)>,
    }

    impl Watchpoint {
        /// Loom fails the test if two threads are ever in here unordered.
        fn with_report<R>(&self, action: impl FnOnce(&mut (usize, u32)) -> R) -> R {
            // SAFETY: loom checks that the access is exclusive.
            self.report.with_mut(|report| action(unsafe { &mut *report }))
        }

        fn watch(&self, address: usize) -> u32 {
            if !self.slot.claim() {
                return 0;
            }
            self.with_report(|report| *report = (address, 0));
            let ticket = self.slot.arm(Span { address, size: address, kind: Kind::WRITE }, 1);
            let hit = loop {
                match self.slot.disarm(ticket) {
                    Disarmed::Busy => thread::yield_now(),
                    ending => break u32::from(ending == Disarmed::Hit),
                }
            };
            assert_eq!(self.with_report(|report| *report), (address, hit));
            assert!(!self.slot.is_armed(ticket) && self.slot.awaits_watcher(ticket));
            self.slot.release();
            hit
        }

        fn hit(&self) -> u32 {
            let Some((ticket, span, _)) = self.slot.peek().filter(|seen| self.slot.take(seen.0)) else {
                return 0;
            };
            self.with_report(|report| {
                assert_eq!((span.address, span.size), (report.0, report.0), "a torn range was taken");
                report.1 += 1;
            });
            self.slot.hand_back(ticket);
            1
        }
    }

    /// Returns the hits that it got as watcher and made as partner.
    type Role = fn(&Watchpoint) -> (u32, u32);

    /// Runs each role on a thread.
    fn check(roles: &'static [Role]) {
        let ever_hit = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
        let (mut model, noted) = (loom::model::Builder::new(), ever_hit.clone());
        model.preemption_bound = Some(3);
        model.check(move || {
            let shared = Arc::new(Watchpoint::default());
            let spawn = |role: &'static fn(&Watchpoint) -> (u32, u32)| {
                let shared = shared.clone();
                thread::spawn(move || role(&shared))
            };
            let threads: Vec<_> = roles.iter().map(spawn).collect();
            let results = threads.into_iter().map(|thread| thread.join().unwrap());
            let (got, made) = results.fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
            assert_eq!(got, made, "a hit was lost or invented");
            noted.fetch_or(made > 0, Relaxed);
        });
        assert!(ever_hit.load(Relaxed));
    }

    #[test]
    fn one_of_two_partners_takes_a_watchpoint() {
        check(&[|shared| (shared.watch(8), 0), |shared| (0, shared.hit()), |shared| (0, shared.hit())]);
    }

    #[test]
    fn a_partner_never_takes_a_later_arming_for_the_one_it_read() {
        check(&[|shared| (shared.watch(8) + shared.watch(16), 0), |shared| (0, shared.hit())]);
    }

    #[test]
    fn two_watchers_never_share_a_slot() {
        check(&[|shared| (shared.watch(8), 0), |shared| (shared.watch(16), 0), |shared| (0, shared.hit())]);
    }

    #[test]
    fn spans_race_exactly_when_they_share_a_byte() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let base = [0, 4090, usize::MAX - 80][random.random_range(0..3)];
            let [a, b] = [(); 2].map(|()| Span {
                address: base + random.random_range(0..40),
                size: random.random_range(0..=40),
                kind: Kind::WRITE,
            });
            let shared =
                (a.address..a.address + a.size).any(|byte| (b.address..b.address + b.size).contains(&byte));
            assert_eq!((a.races_with(&b), b.races_with(&a)), (shared, shared), "{a:?} {b:?}");
        }
    }
}
