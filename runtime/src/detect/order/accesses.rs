//! Checks each access against the history of its memory, and adds it.

use core::sync::atomic::Ordering::Relaxed;

use super::mode::{self, SHADOW_ARENA};
use super::sightings::{self, Class};
use super::{doubts, proof, suspects, unknown};
use crate::data::trace::{self, Trace, WORD};
use crate::data::zeroed::Zeroed;
use crate::platform;
use crate::state::access::Access;
use crate::state::clocks::Timeline;
use crate::state::shadow::{Shadow, Visitor};
use crate::state::thread::Local;
use crate::state::track::{Track, WORLD};
use crate::state::{repeats, sites};
use crate::wire::{Kind, doubt};

/// A thread's first accesses are each remembered with their own site, so that a small test shows all of
/// its races. Later, one site stands for all that do the same to a word in one epoch.
pub const THOROUGH_ACCESSES: u32 = 4096;
/// A test with one thread can race only with other tests, mostly as they start. After so many accesses
/// in which it has met none, it is only sampled until it does.
const ACCESSES_ALONE: u32 = 100_000;
/// A free is remembered for so much of its block.
const REMEMBERED_FREE_BYTES: usize = 256;

// SAFETY: zeros are an empty shadow, which is all atomics.
pub static SHADOW: Zeroed<Shadow> = unsafe { Zeroed::new() };

/// One access on its way through the words that it touches.
pub struct Visit<'a> {
    pub access: &'a Access,
    pub track: &'a Track,
    pub timeline: &'a Timeline,
    pub site: Option<u32>,
    /// Contention on it does not show that a test's threads share anything.
    pub is_part_of_std: bool,
}

impl Visitor for Visit<'_> {
    #[inline(always)]
    fn site(&mut self) -> Option<u32> {
        if self.site.is_none() {
            let accesses = self.track.accesses.get().saturating_add(1);
            self.track.accesses.set(accesses);
            if accesses.is_multiple_of(repeats::BATCH) && self.access.session.plan.is_thorough == 0 {
                self.track.repeats.note_batch();
            }
            self.site = sites::number(self.access, self.track, &WORLD.arena);
        }
        self.site
    }

    #[inline(always)]
    fn follows(&self, old: Trace) -> bool {
        self.timeline.follows(old)
    }

    #[inline(always)]
    fn meet(&mut self, word: usize, old: Trace, new: Trace) {
        if old.lane() != new.lane() || mode::has_handlers() {
            self.judge(word + (old.bytes() & new.bytes()).trailing_zeros() as usize, old, new);
        }
    }
}

impl Visit<'_> {
    #[inline(always)]
    pub fn touch(&mut self, stamp: Trace, size: usize) {
        let (access, keeps_sites) = (self.access, self.track.accesses.get() < THOROUGH_ACCESSES);
        let new = stamp.of_kind(access.is(Kind::WRITE), access.is(Kind::MARKED));
        for (word, bytes) in trace::words(access.span.address, size) {
            if SHADOW.touch(word, new.with_bytes(bytes), keeps_sites, &SHADOW_ARENA, self).is_none() {
                doubts::give_up(access.session, doubt::OUT_OF_MEMORY);
            }
        }
    }

    /// How an earlier access that contends with this one stands to it. `None` if no schedule changes that.
    #[inline(always)]
    fn class(&self, address: usize, old: Trace, new: Trace) -> Option<Class> {
        let (timeline, local) = (self.timeline, self.access.local);
        if old.lane() == new.lane() {
            // A signal handler shares its thread's lane.
            let is_other_context =
                || sites::get(old.site()).is_some_and(|site| site.in_interrupt != local.in_interrupt());
            let may_interrupt =
                old.epoch() >= timeline.first_epoch() && !local.is_on_stack(address) && is_other_context();
            return may_interrupt.then_some(Class::Ordered);
        }
        if !timeline.follows(old) {
            Some(Class::Unordered)
        } else if timeline.descends_from(old)
            || mode::is_test_runner(old.lane())
            || mode::is_test_runner(new.lane())
        {
            None
        } else if timeline.has_outlived(&WORLD, old) {
            (self.access.session.plan.together != 0).then_some(Class::Outlived)
        } else {
            Some(Class::Ordered)
        }
    }

    #[inline(never)]
    fn judge(&mut self, address: usize, old: Trace, new: Trace) {
        let Some(class) = self.class(address, old, new) else { return };
        // A read would meet the same old write for ever.
        if self.track.alone_since.get().is_some() && new.writes() && !matches!(class, Class::Outlived) {
            self.track.alone_since.set(Some(self.track.accesses.get()));
        }
        let (access, is_unordered) = (self.access, matches!(class, Class::Unordered));
        // Handing a block or an atomic from owner to owner is what synchronisation is for.
        let is_routine = !is_unordered
            && old.lane() != new.lane()
            && (old.is_marked() || new.is_marked() || access.is(Kind::FREE));
        let is_shared = !self.is_part_of_std
            && !matches!(class, Class::Outlived)
            && (new.is_marked() == old.is_marked() || !is_routine);
        // Relaxed: a hint for the harness.
        if is_shared && access.session.shares_memory.load(Relaxed) == 0 {
            access.session.shares_memory.store(1, Relaxed);
        }
        let test = access.local.capture.get().wrapping_mul(0x9e37_79b1);
        if (old.is_marked() && new.is_marked())
            || is_routine
            || !sightings::is_notable(class, old.site() ^ test, new.site())
        {
            return;
        }
        if !(is_unordered && proof::conclude(access, self.track, address, old)) {
            suspects::note(access, class, address, old, new);
        }
    }
}

/// The thread's track, if the clocks are to see its accesses now.
#[inline(always)]
fn checking(local: &Local) -> Option<&'static Track> {
    let context = local.context();
    local
        .track
        .get()
        .filter(|_| mode::checks_accesses() && context.in_allocator == 0 && context.in_housekeeping == 0)
}

/// For an access that is no atomic operation, inside the runtime.
#[inline(always)]
pub fn remember(access: &Access) {
    // The program may use what it has annotated to synchronise, in a way of its own.
    if access.is_excused() || (access.is(Kind::MARKED) && mode::proves(access.session)) {
        return unknown::enter_unknown(access.local);
    }
    let Some(track) = checking(access.local) else { return };
    // SAFETY: our own, inside the runtime.
    let timeline = &*unsafe { track.timeline() };
    let mut visit = Visit { access, track, timeline, site: None, is_part_of_std: false };
    if access.is(Kind::ASSERT) {
        return suspect_assertion(&mut visit);
    }
    visit.touch(timeline.stamp(&WORLD), access.span.size);
}

/// An assertion is about what overlaps in time, so it is left to the watchpoints.
#[cold]
fn suspect_assertion(visit: &mut Visit<'_>) {
    let Visit { access, timeline, .. } = *visit;
    let Some(site) = visit.site() else { return };
    let new = timeline.stamp(&WORLD).of_kind(access.is(Kind::WRITE), false).at_site(site);
    // Relaxed: a hint for the harness.
    access.session.shares_memory.store(1, Relaxed);
    for (word, bytes) in trace::words(access.span.address, access.span.size.min(REMEMBERED_FREE_BYTES)) {
        let traces = SHADOW.find(word).into_iter().flat_map(|cells| cells.traces());
        for old in traces.filter(|old| old.contends_with(new.with_bytes(bytes))) {
            if let Some(class) =
                visit.class(word, old, new).filter(|&class| sightings::is_notable(class, old.site(), site))
            {
                suspects::note(access, class, access.span.address, old, new);
            }
        }
    }
}

/// Checks a free against all of its block's history, which ends with it.
pub fn free(access: &Access) {
    let (address, size) = (access.span.address, access.span.size);
    let Some(track) = checking_or_sampling(access.local) else { return forget(address, size) };
    // SAFETY: our own, inside the runtime.
    let timeline = &*unsafe { track.timeline() };
    let mut visit = Visit { access, track, timeline, site: None, is_part_of_std: true };
    let (stamp, mut was_shared) = (timeline.stamp(&WORLD), false);
    SHADOW.forget(address, size, |word, old| {
        forget_atomic(address, size, word, old);
        was_shared |= old.lane() != stamp.lane() || WORLD.lanes.has_released(old.lane(), old.epoch());
        // A block may share its first and last word with its neighbours.
        let own_bytes =
            || trace::words(address.max(word), (address + size).min(word + WORD) - address.max(word)).next();
        if !timeline.follows(old)
            && let Some(((_, bytes), site)) = own_bytes().zip(visit.site())
        {
            let new = stamp.of_kind(true, false).with_bytes(bytes).at_site(site);
            if old.contends_with(new) {
                visit.meet(word, old, new);
            }
        }
    });
    // Most blocks are never known to another thread.
    if was_shared || track.accesses.get() < THOROUGH_ACCESSES {
        visit.touch(stamp, size.min(REMEMBERED_FREE_BYTES));
    }
}

/// The memory is being handed out anew.
#[inline(always)]
pub fn forget(address: usize, size: usize) {
    if mode::checks_accesses() {
        forget_slowly(address, size);
    }
}

#[inline(never)]
fn forget_slowly(address: usize, size: usize) {
    SHADOW.forget(address, size, |word, old| forget_atomic(address, size, word, old));
}

/// Its clock would order the next variable at that address with this one.
#[inline(always)]
fn forget_atomic(block: usize, size: usize, word: usize, old: Trace) {
    let variable = word + old.bytes().trailing_zeros() as usize;
    // One that only shares a word with the block lives on.
    if old.is_marked() && old.writes() && variable.wrapping_sub(block) < size {
        WORLD.forget_object(platform::untagged(variable), 1);
    }
}

/// Whether every plain access of the thread is to be looked at.
#[inline(always)]
pub fn wants_every_access(local: &Local) -> bool {
    let is_long_alone = |track: &Track| {
        track.alone_since.get().is_some_and(|since| track.accesses.get() - since > ACCESSES_ALONE)
    };
    mode::checks_accesses()
        && local.track.get().is_some_and(|track| !is_long_alone(track) || mode::has_handlers())
}

/// The same as `checking`, but mostly `None` in a thread that is only sampled.
#[inline(always)]
pub fn checking_or_sampling(local: &Local) -> Option<&'static Track> {
    const SAMPLED_ONE_IN: u32 = 64;
    checking(local).filter(|_| wants_every_access(local) || local.random_below(SAMPLED_ONE_IN) == 0)
}
