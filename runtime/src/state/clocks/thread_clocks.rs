//! One thread's clocks, and what each kind of synchronisation does to them.

use super::clock::Clock;
use super::keys;
use super::lock::Version;
use super::objects::{Locked, Memory, Write};
use super::shared::SharedClocks;
use crate::data::hash;
use crate::data::shadow_value::ShadowValue;
use crate::wire::Order;

/// What an atomic operation does to order.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effect {
    pub reads: bool,
    pub acquires: bool,
    pub releases: bool,
    /// It keeps what earlier writes released, as a read-modify-write does.
    pub continues: bool,
    /// It does so if its own thread released there, as a store did until C++20 and C23.
    pub continues_own: bool,
}

/// An atomic operation, cut into the steps between which the clocks move.
pub trait AtomicStep {
    /// Performs it if it would only read now. It may be asked again.
    fn try_read(&mut self) -> Option<Effect>;
    /// What it does if it writes.
    fn intent(&mut self) -> Effect;
    /// Tells the operation that it reads from `write`.
    fn read_from(&mut self, clocks: &ThreadClocks, write: Write);
    /// Checks the access itself for races: after what it acquires, and before what it releases.
    fn check(&mut self, clocks: &ThreadClocks, writes: bool);
    /// What to remember of the write, if orderings are to be blamed.
    fn signature(&mut self, clocks: &ThreadClocks) -> Option<Write>;
    /// Performs it. Uninstrumented code may still make a compare-exchange fail.
    fn write(&mut self) -> Effect;
}

/// The thread has joined the object's clock at this version, and need not do so again.
#[derive(Clone, Copy)]
struct Seen {
    place: (usize, usize),
    version: Version,
    acquired: bool,
    /// What `ThreadClocks::learned` was when the thread last released to it, or 0.
    released: u64,
}

/// Zeros are the clocks of a thread that has not begun.
#[repr(C)]
pub struct ThreadClocks {
    slot: usize,
    first_epoch: u32,
    /// The epochs before this were released by the last release fence. 0 if there has been none.
    pub fenced_until: u32,
    /// The publications of uninstrumented code that `known` and `unacquired` have.
    publications_seen: [u64; 2],
    /// The versions of `known` at the last `release_free` and the last `order_before_all`.
    version_freed: u64,
    version_before_all: u64,
    /// How many of the versions of `known` only began a new epoch.
    advances: u64,
    seen: [Seen; 32],
    /// What happened before, by any means.
    known: Clock,
    /// What happened before by spawning alone, and so does in every schedule.
    by_spawn: Clock,
    /// What `known` was at the start.
    inherited: Clock,
    /// What an acquire fence would add to `known`.
    unacquired: Clock,
    /// What the last release fence released.
    fenced: Clock,
}

impl ThreadClocks {
    /// Starts a thread on `slot`. With no parent, uninstrumented code has started it.
    pub fn begin(&mut self, shared: &SharedClocks, slot: usize, parent: Option<&mut Self>) {
        [&mut self.known, &mut self.by_spawn, &mut self.inherited, &mut self.unacquired, &mut self.fenced]
            .into_iter()
            .for_each(Clock::clear);
        self.seen.iter_mut().for_each(|seen| seen.place = (0, 0));
        (self.slot, self.fenced_until, self.publications_seen) = (slot, 0, [0; 2]);
        self.advance(shared, false);
        self.first_epoch = shared.slots.epoch(slot);
        shared.slots.set_parent(slot, parent.as_ref().map_or(usize::MAX, |parent| parent.slot));
        match parent {
            Some(parent) => {
                parent.advance(shared, true);
                self.known.join(parent.known.epochs());
                self.inherited.join(parent.known.epochs());
                self.by_spawn.join(parent.by_spawn.epochs());
                self.by_spawn.raise(parent.slot, parent.known.of(parent.slot));
            }
            None => shared.slots.acquire_released(&mut self.known),
        }
        // The frees of the slot's earlier threads now seem to be this thread's own.
        self.join_object(shared, keys::frees(slot));
    }

    /// A slot for a child. See [`Slots::claim`].
    pub fn claim_for_child(&self, shared: &SharedClocks, fresh: usize, most: usize) -> Option<usize> {
        shared.slots.claim(Some(&self.known), fresh, most)
    }

    #[inline(always)]
    pub fn slot(&self) -> usize {
        self.slot
    }

    pub fn first_epoch(&self) -> u32 {
        self.first_epoch
    }

    #[inline(always)]
    pub fn stamp(&self, shared: &SharedClocks) -> ShadowValue {
        ShadowValue::stamp(self.slot, shared.slots.epoch(self.slot))
    }

    /// Whether the access may have happened before this thread's next one.
    #[inline(always)]
    pub fn follows(&self, value: ShadowValue) -> bool {
        value.slot() == self.slot || value.epoch() < self.known.of(value.slot())
    }

    /// The first epoch of `slot` that the thread does not follow.
    #[inline(always)]
    pub fn known_of(&self, slot: usize) -> u32 {
        self.known.of(slot)
    }

    /// `follows`, with no reference that a signal handler could outdate.
    ///
    /// # Safety
    /// `this` is valid, and no other thread uses it.
    #[inline(always)]
    pub unsafe fn follows_at(this: *const Self, value: ShadowValue) -> bool {
        // SAFETY: by the contract.
        unsafe {
            value.slot() == (*this).slot
                || value.epoch() < Clock::read(&raw const (*this).known, value.slot())
        }
    }

    /// Whether the access came before this thread or an ancestor was started.
    #[inline(always)]
    pub fn descends_from(&self, value: ShadowValue) -> bool {
        value.epoch() < self.by_spawn.of(value.slot())
    }

    /// Whether this thread has waited for the end of the one that made the access. One that learns of
    /// a sibling's end has more likely been in uninstrumented code.
    #[inline(always)]
    pub fn has_outlived(&self, shared: &SharedClocks, value: ShadowValue) -> bool {
        let finished = shared.slots.finished(value.slot());
        let is_sibling = shared.slots.are_siblings([self.slot, value.slot()]);
        value.epoch() < finished
            && finished <= if is_sibling { &self.inherited } else { &self.known }.of(value.slot())
    }

    /// Begins a new epoch. If it `releases`, uninstrumented code may learn of the old one.
    #[inline(always)]
    pub fn advance(&mut self, shared: &SharedClocks, releases: bool) {
        self.known.raise(self.slot, shared.slots.advance(self.slot, releases));
        self.advances += 1;
    }

    /// Grows whenever the thread may have learned something of another. It is never 0.
    #[inline(always)]
    fn learned(&self) -> u64 {
        self.known.version() - self.advances + 1
    }

    /// If the thread has entered uninstrumented code, accounts for what that may have synchronised. The
    /// thread then leaves it, unless it `is_still_inside`.
    #[inline(always)]
    pub fn settle(&mut self, shared: &SharedClocks, is_still_inside: impl FnOnce() -> bool) {
        if !shared.slots.is_inside(self.slot) {
            return;
        }
        if is_still_inside() {
            shared.slots.enter(self.slot);
            shared.slots.acquire_released(&mut self.known);
        } else {
            let next = shared.slots.leave(self.slot, &mut self.known);
            self.known.raise(self.slot, next);
        }
    }

    #[inline(always)]
    pub fn acquire_uninstrumented(&mut self, shared: &SharedClocks, acquires: bool) {
        let [known, unacquired] = &mut self.publications_seen;
        match acquires {
            true => shared.slots.acquire_uninstrumented(&mut self.known, known),
            false => shared.slots.acquire_uninstrumented(&mut self.unacquired, unacquired),
        }
    }

    #[inline(always)]
    fn join_objects(&mut self, shared: &SharedClocks, locked: &mut Locked<'_>, acquires: bool) {
        let clock = if acquires { &mut self.known } else { &mut self.unacquired };
        locked.each_overlapping(|object| clock.join(object.epochs()));
        if locked.may_have_overflowed() {
            shared.overflow.acquire(locked.address(), clock);
        }
    }

    /// Performs an atomic operation. If a table is stuck, the thread counts as being in uninstrumented code.
    #[inline(always)]
    pub fn atomic(&mut self, shared: &SharedClocks, address: usize, size: usize, step: &mut impl AtomicStep) {
        // The index is a hash, because the two ends of a queue are often a power of two apart.
        let (place, index) = ((address, size), hash::short(address, 8) % self.seen.len());
        let seen = self.seen[index];
        // A waiting loop needs no lock for as long as nobody writes.
        if seen.place == place
            && let Some(effect) = step.try_read()
            && (seen.acquired || !effect.acquires)
            && shared.objects.version(address) == seen.version
        {
            self.acquire_uninstrumented(shared, effect.acquires);
            return step.check(self, false);
        }
        let Some(mut locked) = shared.objects.lock(address, size) else {
            shared.slots.enter(self.slot);
            step.try_read().unwrap_or_else(|| step.write());
            return;
        };
        let is_unchanged = seen.place == place && seen.version == locked.version();
        let (read, had_acquired) = (step.try_read(), is_unchanged && seen.acquired);
        let intent = read.unwrap_or_else(|| step.intent());
        if intent.reads {
            locked.each_overlapping(|object| step.read_from(self, object.last_write));
            if !is_unchanged || (intent.acquires && !had_acquired) {
                self.join_objects(shared, &mut locked, intent.acquires);
            }
        }
        let acquired = had_acquired || intent.acquires;
        if read.is_some() {
            let released = if is_unchanged { seen.released } else { 0 };
            self.seen[index] = Seen { place, version: locked.unlock(false), acquired, released };
            self.acquire_uninstrumented(shared, intent.acquires);
            return step.check(self, false);
        }
        if intent.reads {
            self.acquire_uninstrumented(shared, intent.acquires);
        }
        step.check(self, true);
        let is_in_step = had_acquired && seen.released == self.learned();
        let signature = step.signature(self);
        let is_relaxed =
            |write: Write| write.order.base() == Order::RELAXED && !write.order.is_chosen_by_std();
        let memory = shared.memory_for_atomic(signature.is_some_and(is_relaxed));
        let is_noted = self.write_to(shared, &mut locked, memory, intent, signature, is_in_step);
        let released = if intent.releases && is_noted { self.learned() } else { 0 };
        let done = step.write();
        if done.acquires && !intent.acquires {
            self.join_objects(shared, &mut locked, true);
        }
        // A store has not joined what it leaves in the object.
        let place = if intent.reads || is_unchanged { place } else { (0, 0) };
        self.seen[index] = Seen { place, version: locked.unlock(true), acquired, released };
        if done.reads {
            self.acquire_uninstrumented(shared, done.acquires);
        }
    }

    /// The object `is_in_step` if its clock equals `known` in every other slot. Returns false if the write has gone
    /// to the overflow clocks.
    #[inline(always)]
    fn write_to(
        &mut self,
        shared: &SharedClocks,
        locked: &mut Locked<'_>,
        memory: Memory<'_>,
        effect: Effect,
        signature: Option<Write>,
        is_in_step: bool,
    ) -> bool {
        // Blame must tell the accesses before a relaxed write from those after it.
        if effect.releases || signature.is_some() {
            self.advance(shared, effect.releases);
        }
        let released = if effect.releases { &self.known } else { &self.fenced };
        let noted = locked.exact(memory).and_then(|object| {
            let is_raised =
                is_in_step && effect.releases && object.raise(self.slot, released.of(self.slot)).is_some();
            let has_released_here =
                || object.epochs().get(self.slot).is_some_and(|&epoch| epoch > self.first_epoch);
            let continues =
                effect.continues || (effect.continues_own && !effect.releases && has_released_here());
            if !is_raised && !continues {
                object.clear();
            }
            object.last_write = signature.unwrap_or(object.last_write);
            if is_raised { Some(()) } else { object.join(released, memory) }
        });
        if noted.is_none() && !released.epochs().is_empty() {
            locked.overflow();
            shared.overflow.release(locked.address(), released);
        }
        noted.is_some()
    }

    /// Performs a load of a store that has since been overwritten, and that had `released` this much.
    pub fn stale_load(&mut self, shared: &SharedClocks, released: &[u32], step: &mut impl AtomicStep) {
        let acquires = step.try_read().is_none_or(|effect| effect.acquires);
        let width = released.iter().rposition(|&epoch| epoch != 0).map_or(0, |last| last + 1);
        if acquires { &mut self.known } else { &mut self.unacquired }.join(&released[..width]);
        self.acquire_uninstrumented(shared, acquires);
        step.check(self, false);
    }

    pub fn fence(&mut self, shared: &SharedClocks, acquires: bool, releases: bool) {
        if acquires {
            self.known.join(self.unacquired.epochs());
        }
        if releases {
            self.advance(shared, true);
            self.fenced.join(self.known.epochs());
            self.fenced_until = self.known.of(self.slot);
        }
    }

    /// It orders nothing by itself, but uninstrumented code on another thread can make it a real fence.
    pub fn compiler_fence(&mut self, shared: &SharedClocks, acquires: bool, releases: bool) {
        if acquires {
            self.acquire_uninstrumented(shared, true);
        }
        if releases {
            self.advance(shared, true);
        }
    }

    /// Before an unlock, or whatever else hands over through `address`.
    pub fn release(&mut self, shared: &SharedClocks, address: usize) {
        let effect = Effect { releases: true, continues: true, ..Effect::default() };
        let Some(mut locked) = shared.objects.lock(address, 1) else { return shared.slots.enter(self.slot) };
        self.write_to(shared, &mut locked, shared.memory(), effect, None, false);
        locked.unlock(true);
    }

    /// After a lock has been taken.
    pub fn acquire(&mut self, shared: &SharedClocks, address: usize) {
        self.join_object(shared, address);
        self.acquire_uninstrumented(shared, true);
    }

    fn join_object(&mut self, shared: &SharedClocks, address: usize) {
        let Some(mut locked) = shared.objects.lock(address, 1) else { return shared.slots.enter(self.slot) };
        self.join_objects(shared, &mut locked, true);
        locked.unlock(false);
    }

    /// Precedes a free, whose marker gets the stamp that the thread has afterwards.
    ///
    /// A free is no release to any variable, and most frees follow each other with nothing learned in between.
    /// So one clock serves all frees of a slot, and the epoch ends only when that clock has to grow.
    #[inline(always)]
    pub fn release_free(&mut self, shared: &SharedClocks) {
        if self.known.version() == self.version_freed {
            return;
        }
        self.advance(shared, false);
        self.version_freed = self.known.version();
        let noted = shared.objects.lock(keys::frees(self.slot), 1).and_then(|mut locked| {
            let noted =
                locked.exact(shared.memory()).and_then(|frees| frees.join(&self.known, shared.memory()));
            locked.unlock(true);
            noted
        });
        if noted.is_none() {
            self.order_before_all(shared);
            self.version_freed = 0;
        }
    }

    /// The thread has been given memory whose last free left `marker`.
    pub fn acquire_free(&mut self, shared: &SharedClocks, marker: ShadowValue) {
        if !self.follows(marker) {
            self.join_object(shared, keys::frees(marker.slot()));
            self.known.raise(marker.slot(), marker.epoch() + 1);
            shared.slots.note_learned(marker.slot(), self.known.of(marker.slot()));
        }
    }

    /// A release that every thread acquires at once. It stands in for an edge whose other end we cannot find.
    #[inline(always)]
    pub fn order_before_all(&mut self, shared: &SharedClocks) {
        if core::mem::replace(&mut self.version_before_all, self.known.version()) != self.known.version() {
            let epochs = self.known.epochs().iter().enumerate();
            epochs.for_each(|(slot, &epoch)| shared.slots.order_before_all(slot, epoch));
            shared.slots.order_before_all(self.slot, shared.slots.epoch(self.slot) + 1);
        }
    }

    /// A new thread takes its handle over from the earlier threads that had it, and from those that joined them.
    pub fn take_handle(&mut self, shared: &SharedClocks, handle: usize, ordinal: u32) {
        self.join_object(shared, keys::detached(handle));
        self.release(shared, keys::second_detached(handle));
        if let Some(mut locked) = shared.objects.lock(keys::detached(handle), 1) {
            locked.exact(shared.memory()).into_iter().for_each(|object| object.owner = ordinal);
            locked.unlock(true);
        }
    }

    /// The parent of thread `child` does the same. It must not acquire the end of the child itself.
    pub fn learn_handle(&mut self, shared: &SharedClocks, handle: usize, child: u32) {
        let Some(mut locked) = shared.objects.lock(keys::detached(handle), 1) else {
            return shared.slots.enter(self.slot);
        };
        let mut has_started = false;
        locked.each_overlapping(|object| has_started = object.owner == child);
        if !has_started {
            self.join_objects(shared, &mut locked, true);
        }
        locked.unlock(false);
        if has_started {
            self.join_object(shared, keys::second_detached(handle));
        }
    }

    /// Ends the thread, which others may join by acquiring the detached clock of `handle`.
    pub fn end(&mut self, shared: &SharedClocks, handle: usize) {
        self.settle(shared, || false);
        if shared.slots.finished(self.slot) <= self.first_epoch {
            shared.slots.finish(self.slot);
        }
        self.release(shared, keys::detached(handle));
        self.settle(shared, || false);
        shared.slots.give_back(self.slot);
    }
}
