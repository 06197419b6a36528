//! One thread's clocks, and what each kind of synchronisation does to them.

use super::clock::Clock;
use super::lanes::Lanes;
use super::lock::Version;
use super::objects::{Locked, Objects, Write};
use crate::data::arena::Arena;
use crate::data::hash;
use crate::data::trace::Trace;

/// What all timelines share. Zeros are a world with no thread and no memory.
pub struct World {
    pub lanes: Lanes,
    objects: Objects,
    pub arena: Arena,
}

impl World {
    /// The memory of an atomic variable has been handed out anew.
    pub fn forget_object(&self, address: usize, size: usize) {
        if let Some(mut locked) = self.objects.lock(address, size) {
            locked.each_overlapping(|object| object.clear());
            locked.unlock(true);
        }
    }

    /// The object at `address` has a new owner. Only the first to say so clears it, unless it `is_needed`.
    pub fn hand_on(&self, address: usize, owner: u32, is_needed: bool) {
        let Some(mut locked) = self.objects.lock(address, 1) else { return };
        if let Some(object) = locked.exact(&self.arena).filter(|object| object.owner < owner) {
            object.owner = owner;
            if !is_needed {
                object.clear();
            }
        }
        locked.unlock(true);
    }
}

/// What an atomic operation does to order.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effect {
    pub reads: bool,
    pub acquires: bool,
    pub releases: bool,
    /// It keeps what earlier writes released, as a read-modify-write does.
    pub continues: bool,
}

/// An atomic operation, cut into the steps between which the clocks move.
pub trait AtomicStep {
    /// Performs it if it would only read now. It may be asked again.
    fn try_read(&mut self) -> Option<Effect>;
    /// What it does if it writes.
    fn intent(&mut self) -> Effect;
    /// It reads what `write` wrote.
    fn hear(&mut self, timeline: &Timeline, write: Write);
    /// Looks at the access itself: after what it acquires, and before what it releases.
    fn check(&mut self, timeline: &Timeline, writes: bool);
    /// The site, operation and order to remember, if orderings are to be blamed.
    fn signature(&mut self) -> Option<Write>;
    /// Performs it. Unknown code may still make a compare-exchange fail.
    fn write(&mut self) -> Effect;
}

/// A read whose object the thread has taken in.
#[derive(Clone, Copy)]
struct Seen {
    place: (usize, usize),
    version: Version,
    acquired: bool,
}

/// Zeros are a timeline that has not begun.
#[repr(C)]
pub struct Timeline {
    lane: usize,
    first_epoch: u32,
    /// The epochs before this were released by the last release fence. 0 if there has been none.
    pub fenced_until: u32,
    /// The publications of unknown code that `known` and `unacquired` have.
    publications_seen: [u64; 2],
    seen: [Seen; 16],
    /// What happened before, by any means.
    known: Clock,
    /// What happened before by spawning alone, and so does in every schedule.
    family: Clock,
    /// What `known` was at the start.
    inherited: Clock,
    /// What an acquire fence would add to `known`.
    unacquired: Clock,
    /// What the last release fence released.
    fenced: Clock,
}

impl Timeline {
    /// Starts a thread on `lane`. With no parent, unknown code has started it.
    pub fn begin(&mut self, world: &World, lane: usize, parent: Option<&mut Self>) {
        [&mut self.known, &mut self.family, &mut self.inherited, &mut self.unacquired, &mut self.fenced]
            .into_iter()
            .for_each(Clock::clear);
        self.seen.iter_mut().for_each(|seen| seen.place = (0, 0));
        (self.lane, self.fenced_until, self.publications_seen) = (lane, 0, [0; 2]);
        self.advance(world, false);
        self.first_epoch = world.lanes.epoch(lane);
        world.lanes.set_parent(lane, parent.as_ref().map_or(usize::MAX, |parent| parent.lane));
        match parent {
            Some(parent) => {
                parent.advance(world, true);
                self.known.join(parent.known.epochs());
                self.inherited.join(parent.known.epochs());
                self.family.join(parent.family.epochs());
                self.family.raise(parent.lane, parent.known.of(parent.lane));
            }
            None => world.lanes.acquire_released(&mut self.known),
        }
    }

    /// A lane for a child. See [`Lanes::claim`].
    pub fn claim_for_child(&self, world: &World, fresh: usize, most: usize) -> Option<usize> {
        world.lanes.claim(Some(&self.known), fresh, most)
    }

    #[inline(always)]
    pub fn lane(&self) -> usize {
        self.lane
    }

    pub fn first_epoch(&self) -> u32 {
        self.first_epoch
    }

    #[inline(always)]
    pub fn stamp(&self, world: &World) -> Trace {
        Trace::stamp(self.lane, world.lanes.epoch(self.lane))
    }

    /// Whether the access may have happened before this thread's next one.
    #[inline(always)]
    pub fn follows(&self, trace: Trace) -> bool {
        trace.lane() == self.lane || trace.epoch() < self.known.of(trace.lane())
    }

    /// `follows`, with no reference that a signal handler could outdate.
    ///
    /// # Safety
    /// `this` is valid, and no other thread uses it.
    #[inline(always)]
    pub unsafe fn follows_at(this: *const Self, trace: Trace) -> bool {
        // SAFETY: by the contract.
        unsafe {
            trace.lane() == (*this).lane
                || trace.epoch() < Clock::read(&raw const (*this).known, trace.lane())
        }
    }

    /// Whether the access came before this thread or an ancestor was started.
    #[inline(always)]
    pub fn descends_from(&self, trace: Trace) -> bool {
        trace.epoch() < self.family.of(trace.lane())
    }

    /// Whether this thread has waited for the end of the one that made the access. One that learns of
    /// a sibling's end has more likely been in unknown code.
    #[inline(always)]
    pub fn has_outlived(&self, world: &World, trace: Trace) -> bool {
        let finished = world.lanes.finished(trace.lane());
        let is_sibling = world.lanes.are_siblings([self.lane, trace.lane()]);
        trace.epoch() < finished
            && finished <= if is_sibling { &self.inherited } else { &self.known }.of(trace.lane())
    }

    /// Begins a new epoch. If it `releases`, unknown code may learn of the old one.
    #[inline(always)]
    pub fn advance(&mut self, world: &World, releases: bool) {
        self.known.raise(self.lane, world.lanes.advance(self.lane, releases));
    }

    /// Notes what unknown code has done, if the thread is in it, and takes it out unless it `stays`.
    #[inline(always)]
    pub fn settle(&mut self, world: &World, stays: impl FnOnce() -> bool) {
        if !world.lanes.is_inside(self.lane) {
            return;
        }
        if stays() {
            world.lanes.enter(self.lane);
            world.lanes.acquire_released(&mut self.known);
        } else {
            let next = world.lanes.leave(self.lane, &mut self.known);
            self.known.raise(self.lane, next);
        }
    }

    #[inline(always)]
    fn acquire_unknown(&mut self, world: &World, acquires: bool) {
        let [known, unacquired] = &mut self.publications_seen;
        match acquires {
            true => world.lanes.acquire_unknown(&mut self.known, known),
            false => world.lanes.acquire_unknown(&mut self.unacquired, unacquired),
        }
    }

    #[inline(always)]
    fn take_in(&mut self, locked: &mut Locked<'_>, acquires: bool, mut hear: impl FnMut(&Self, Write)) {
        locked.each_overlapping(|object| {
            if acquires { &mut self.known } else { &mut self.unacquired }.join(object.epochs());
            hear(self, object.last_write);
        });
    }

    /// Performs an atomic operation. Where a table fails it, the thread is left in unknown code.
    #[inline(always)]
    pub fn atomic(&mut self, world: &World, address: usize, size: usize, step: &mut impl AtomicStep) {
        // The two ends of a queue are a power of two apart.
        let slot = hash::short(address, 8) % self.seen.len();
        let seen = self.seen[slot];
        // A waiting loop needs no lock for as long as nobody writes.
        if seen.place == (address, size)
            && let Some(effect) = step.try_read()
            && (seen.acquired || !effect.acquires)
            && world.objects.version(address) == seen.version
        {
            self.acquire_unknown(world, effect.acquires);
            return step.check(self, false);
        }
        let Some(mut locked) = world.objects.lock(address, size) else {
            world.lanes.enter(self.lane);
            step.try_read().unwrap_or_else(|| step.write());
            return;
        };
        if let Some(effect) = step.try_read() {
            self.take_in(&mut locked, effect.acquires, |own, write| step.hear(own, write));
            let version = locked.unlock(false);
            self.seen[slot] = Seen { place: (address, size), version, acquired: effect.acquires };
            self.acquire_unknown(world, effect.acquires);
            return step.check(self, false);
        }
        let intent = step.intent();
        if intent.reads {
            self.take_in(&mut locked, intent.acquires, |own, write| step.hear(own, write));
            self.acquire_unknown(world, intent.acquires);
        }
        step.check(self, true);
        let signature = step.signature();
        if self.write_to(world, &mut locked, intent, signature).is_none() {
            world.lanes.enter(self.lane);
        }
        let done = step.write();
        if done.acquires && !intent.acquires {
            self.take_in(&mut locked, true, |_, _| ());
        }
        locked.unlock(true);
        if done.reads {
            self.acquire_unknown(world, done.acquires);
        }
    }

    #[inline(always)]
    fn write_to(
        &mut self,
        world: &World,
        locked: &mut Locked<'_>,
        effect: Effect,
        signature: Option<Write>,
    ) -> Option<()> {
        let object = locked.exact(&world.arena)?;
        // Until C++20 and C23, a thread's own store continued its release sequence.
        let has_released_here = object.epochs().get(self.lane).is_some_and(|&epoch| epoch > self.first_epoch);
        if !effect.continues && (effect.releases || !has_released_here) {
            object.clear();
        }
        if let Some(signature) = signature {
            let epoch = world.lanes.epoch(self.lane);
            let released = if effect.releases { epoch + 1 } else { self.fenced_until };
            object.last_write = Write { lane: self.lane as u32, epoch, released, ..signature };
        }
        // Blame must tell the accesses before a relaxed write from those after it.
        if effect.releases || signature.is_some() {
            self.advance(world, effect.releases);
        }
        object.join(if effect.releases { &self.known } else { &self.fenced }, &world.arena)
    }

    pub fn fence(&mut self, world: &World, acquires: bool, releases: bool) {
        if acquires {
            self.known.join(self.unacquired.epochs());
        }
        if releases {
            self.advance(world, true);
            self.fenced.join(self.known.epochs());
            self.fenced_until = self.known.of(self.lane);
        }
    }

    /// It orders nothing by itself, but unknown code on another thread can make it a real fence.
    pub fn compiler_fence(&mut self, world: &World, acquires: bool, releases: bool) {
        if acquires {
            self.acquire_unknown(world, true);
        }
        if releases {
            self.advance(world, true);
        }
    }

    /// Before an unlock, or whatever else hands over through `address`.
    pub fn release(&mut self, world: &World, address: usize) {
        let effect = Effect { releases: true, continues: true, ..Effect::default() };
        let noted = world.objects.lock(address, 1).and_then(|mut locked| {
            let noted = self.write_to(world, &mut locked, effect, None);
            locked.unlock(true);
            noted
        });
        if noted.is_none() {
            world.lanes.enter(self.lane);
        }
    }

    /// After a lock has been taken.
    pub fn acquire(&mut self, world: &World, address: usize) {
        let Some(mut locked) = world.objects.lock(address, 1) else { return world.lanes.enter(self.lane) };
        self.take_in(&mut locked, true, |_, _| ());
        locked.unlock(false);
        self.acquire_unknown(world, true);
    }

    /// Ends the thread, which others may join by acquiring `handle`.
    pub fn end(&mut self, world: &World, handle: usize) {
        self.settle(world, || false);
        if world.lanes.finished(self.lane) <= self.first_epoch {
            world.lanes.finish(self.lane);
        }
        self.release(world, handle);
        self.settle(world, || false);
        world.lanes.give_back(self.lane);
    }
}
