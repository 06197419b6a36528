//! Checks each access against the history of its memory, and adds it.

use core::sync::atomic::Ordering::Relaxed;

use super::mode::{self, SHADOW_ARENA};
use super::occurrences::{self, Class};
use super::{limitations, proof, relaxed, suspects, uninstrumented};
use crate::data::shadow_value::{self, ShadowValue};
use crate::data::zeroed::Zeroed;
use crate::state::access::Access;
use crate::state::clocks::ThreadClocks;
use crate::state::shadow::{Shadow, Visitor};
use crate::state::sites::Site;
use crate::state::thread::Local;
use crate::state::thread_state::{CLOCKS, ThreadState};
use crate::state::{repeats, sites};
use crate::wire::{Kind, limitation};

/// A thread's first accesses are each remembered with their own site, so that a small test shows all of
/// its races. Later, one site stands for all that do the same to a word in one epoch.
pub const THOROUGH_ACCESSES: u32 = 4096;
/// A test with one thread can race only with other tests, mostly as they start. After this many accesses with
/// no contention, it is only sampled until it has some.
const ACCESSES_ALONE: u32 = 100_000;
/// An assertion looks for suspects in this much of its range.
const ASSERTED_BYTES: usize = 256;

// SAFETY: zeros are an empty shadow, which is all atomics.
pub static SHADOW: Zeroed<Shadow> = unsafe { Zeroed::new() };

/// The state of one access while each word that it touches is checked.
pub struct Visit<'a> {
    pub access: &'a Access,
    pub state: &'a ThreadState,
    pub clocks: &'a ThreadClocks,
    pub site: Option<u32>,
    /// The access is std's own, so contention on it does not show that a test's threads share anything.
    pub is_part_of_std: bool,
}

impl Visitor for Visit<'_> {
    #[inline(always)]
    fn site(&mut self) -> Option<u32> {
        if self.site.is_none() {
            let accesses = self.state.accesses.get().saturating_add(1);
            self.state.accesses.set(accesses);
            if accesses.is_multiple_of(repeats::BATCH) && self.access.session.plan.is_thorough == 0 {
                self.state.repeats.note_batch();
            }
            self.site = sites::number(self.access, self.state, &CLOCKS.arena);
        }
        self.site
    }

    #[inline(always)]
    fn follows(&self, old: ShadowValue) -> bool {
        self.clocks.follows(old)
    }

    #[inline(always)]
    fn on_conflict(&mut self, word: usize, old: ShadowValue, new: ShadowValue) {
        if old.slot() != new.slot() || mode::has_handlers() {
            self.judge(word + (old.bytes() & new.bytes()).trailing_zeros() as usize, old, new);
        }
    }
}

impl Visit<'_> {
    #[inline(always)]
    pub fn touch(&mut self, stamp: ShadowValue, size: usize) {
        let (access, keeps_sites) = (self.access, self.state.accesses.get() < THOROUGH_ACCESSES);
        let new = stamp.of_kind(access.is(Kind::WRITE), access.is(Kind::MARKED));
        for (word, bytes) in shadow_value::words(access.span.address, size) {
            if SHADOW.touch(word, new.with_bytes(bytes), keeps_sites, &SHADOW_ARENA, self).is_none() {
                limitations::give_up(access.session, limitation::OUT_OF_MEMORY);
            }
        }
    }

    /// Classifies an earlier access that contends with this one. Returns `None` if the two are ordered in
    /// every schedule.
    #[inline(always)]
    fn class(&self, address: usize, old: ShadowValue, new: ShadowValue) -> Option<Class> {
        let (clocks, local) = (self.clocks, self.access.local);
        if old.slot() == new.slot() {
            // A signal handler shares its thread's slot.
            let is_other_context =
                || sites::get(old.site()).is_some_and(|site| site.in_interrupt != local.in_interrupt());
            let may_interrupt =
                old.epoch() >= clocks.first_epoch() && !local.is_on_stack(address) && is_other_context();
            return may_interrupt.then_some(Class::Ordered);
        }
        if !clocks.follows(old) {
            Some(Class::Unordered)
        } else if clocks.descends_from(old)
            || mode::is_test_runner(old.slot())
            || mode::is_test_runner(new.slot())
        {
            None
        } else if clocks.has_outlived(&CLOCKS, old) {
            (self.access.session.plan.together != 0).then_some(Class::Outlived)
        } else {
            Some(Class::Ordered)
        }
    }

    /// Hands a conflict to the watchpoints, unless every schedule orders it.
    pub fn suspect(&self, word: usize, old: ShadowValue, new: ShadowValue) {
        let is_notable = |&class: &Class| occurrences::is_notable(class, old.site(), new.site());
        if let Some(class) = self.class(word, old, new).filter(is_notable) {
            // Relaxed: a hint for the harness.
            self.access.session.shares_memory.store(1, Relaxed);
            suspects::note(self.access, class, word.max(self.access.span.address), old, new);
        }
    }

    #[inline(never)]
    fn judge(&mut self, address: usize, old: ShadowValue, new: ShadowValue) {
        let Some(class) = self.class(address, old, new) else { return };
        // Only writes count, since a read would find the same old write again and again.
        if self.state.alone_since.get().is_some() && new.writes() && !matches!(class, Class::Outlived) {
            if !wants_every_access(self.access.local) {
                self.access.local.leave_fast_path();
            }
            self.state.alone_since.set(Some(self.state.accesses.get()));
        }
        let (access, is_unordered) = (self.access, matches!(class, Class::Unordered));
        // An ordered hand-over of a block or an atomic is ordinary synchronisation, and no suspect.
        let is_routine = !is_unordered
            && old.slot() != new.slot()
            && (old.is_marked() || new.is_marked() || access.is(Kind::FREE));
        let is_shared = !self.is_part_of_std
            && !matches!(class, Class::Outlived)
            && (new.is_marked() == old.is_marked() || !is_routine);
        // Relaxed: a hint for the harness.
        if is_shared && access.session.shares_memory.load(Relaxed) == 0 {
            access.session.shares_memory.store(1, Relaxed);
        }
        let test = access.local.capture.get().wrapping_mul(0x9e37_79b1);
        let are_atomic = old.is_marked() && new.is_marked();
        if (are_atomic && !(is_unordered && have_different_sizes(access, old)))
            || is_routine
            || !occurrences::is_notable(class, old.site() ^ test, new.site())
        {
            return;
        }
        if matches!(class, Class::Ordered) && old.slot() != new.slot() {
            relaxed::note_conflict(access, self.state, old);
        }
        let is_concluded = is_unordered && proof::conclude(access, self.state, address, old);
        // No watchpoint fires between two atomic accesses.
        if !is_concluded && !are_atomic {
            suspects::note(access, class, address, old, new);
        }
    }
}

/// Rust forbids unordered atomic accesses that overlap in part, unless all of them read. C does not say.
fn have_different_sizes(access: &Access, old: ShadowValue) -> bool {
    let differs =
        |site: &Site| site.kind.has(Kind::RUST_ATOMIC) && usize::from(site.size) != access.span.size;
    access.is(Kind::RUST_ATOMIC) && sites::get(old.site()).is_some_and(differs)
}

/// The thread's state, if the clocks are to see its accesses now.
#[inline(always)]
pub fn checking(local: &Local) -> Option<&'static ThreadState> {
    let context = local.context();
    local
        .state
        .get()
        .filter(|_| mode::checks_accesses() && context.in_allocator == 0 && context.in_housekeeping == 0)
}

/// Checks and records a plain access. The thread is inside the runtime.
#[inline(always)]
pub fn remember(access: &Access) {
    // The program may use what it has annotated to synchronise, in a way of its own.
    if access.is_ignored()
        || (access.is(Kind::MARKED) && !access.is(Kind::LOCK) && mode::proves(access.session))
    {
        return uninstrumented::enter_uninstrumented(access.local);
    }
    let Some(state) = checking(access.local) else { return };
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    let clocks = &*unsafe { state.clocks() };
    let mut visit = Visit { access, state, clocks, site: None, is_part_of_std: false };
    if access.is(Kind::ASSERT) {
        return suspect_assertion(&mut visit);
    }
    visit.touch(clocks.stamp(&CLOCKS), access.span.size);
}

/// An assertion is about what overlaps in time, so it is left to the watchpoints.
#[cold]
fn suspect_assertion(visit: &mut Visit<'_>) {
    let Visit { access, clocks, .. } = *visit;
    let Some(site) = visit.site() else { return };
    let new = clocks.stamp(&CLOCKS).of_kind(access.is(Kind::WRITE), false).at_site(site);
    // Relaxed: a hint for the harness.
    access.session.shares_memory.store(1, Relaxed);
    for (word, bytes) in shadow_value::words(access.span.address, access.span.size.min(ASSERTED_BYTES)) {
        let values = SHADOW.find(word).into_iter().flat_map(|cells| cells.values());
        for old in values.filter(|old| old.contends_with(new.with_bytes(bytes))) {
            visit.suspect(word, old, new);
        }
    }
}

/// Whether every plain access of the thread is to be looked at.
#[inline(always)]
pub fn wants_every_access(local: &Local) -> bool {
    let is_long_alone = |state: &ThreadState| {
        state.alone_since.get().is_some_and(|since| state.accesses.get() - since > ACCESSES_ALONE)
    };
    mode::checks_accesses()
        && local.state.get().is_some_and(|state| !is_long_alone(state) || mode::has_handlers())
}

/// The same as `checking`, but mostly `None` in a thread that is only sampled.
#[inline(always)]
pub fn checking_or_sampling(local: &Local) -> Option<&'static ThreadState> {
    checking(local).filter(|state| wants_every_access(local) || is_in_sample(state))
}

#[inline(always)]
pub fn is_in_sample(state: &ThreadState) -> bool {
    const SAMPLED_ONE_IN: u32 = 64;
    state.repeats.random().is_multiple_of(SAMPLED_ONE_IN)
}
