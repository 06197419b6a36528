//! Shows an execution to the clocks and the shadow, as the hooks would. An event's site is its index.

use std::alloc::{Layout, alloc_zeroed};
use std::ptr::NonNull;

use super::programs::{Action, Event, WORDS};
use crate::data::arena::Arena;
use crate::data::trace::{Trace, WORD};
use crate::state::clocks::{AtomicStep, Effect, Timeline, World, Write};
use crate::state::shadow::{Shadow, Visitor};

const MEMORY: usize = 0x1000;
const LOCKS: usize = 0x100;
const HANDLES: usize = 0x200;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub fresh_lanes: usize,
    pub most_lanes: usize,
    pub clock_bytes: usize,
    pub keeps_sites: bool,
    pub blames: bool,
}

/// # Safety
/// Zeros are a valid `T`.
pub unsafe fn zeroed<T>() -> Box<T> {
    // SAFETY: by the contract, and a box has this layout.
    unsafe { Box::from_raw(NonNull::new(alloc_zeroed(Layout::new::<T>())).unwrap().as_ptr().cast()) }
}

pub struct Follower {
    shadow: Box<Shadow>,
    arena: Box<Arena>,
    world: Box<World>,
    /// Each execution has addresses of its own, since a new world would take long to clear.
    base: usize,
}

impl Follower {
    pub fn new() -> Self {
        // SAFETY: all say so.
        let (shadow, arena, world) = unsafe { (zeroed(), zeroed::<Arena>(), zeroed()) };
        arena.allow(usize::MAX);
        Self { shadow, arena, world, base: 0 }
    }

    /// The pairs of events that would be reported.
    pub fn follow(&mut self, events: &[Event], limits: Limits) -> Vec<(usize, usize)> {
        self.shadow.forget(MEMORY, WORDS * WORD, |_, _| ());
        // SAFETY: it says so.
        unsafe { (&raw mut self.world.lanes).write_bytes(0, 1) };
        self.base += 0x400;
        let world = &*self.world;
        world.arena.allow(limits.clock_bytes);
        let (mut threads, mut reports) = (vec![Thread::begin(world, None, limits)], Vec::new());
        for (index, event) in events.iter().enumerate().filter(|(_, event)| !event.is_hidden) {
            let mut step = Step { follower: self, world, limits, event, index, reports: &mut reports };
            let child = threads[event.thread].perform(&mut step);
            threads.extend(child);
        }
        reports
    }
}

struct Thread {
    /// `None` if no lane was left.
    timeline: Option<Box<Timeline>>,
    is_in_call: bool,
}

impl Thread {
    fn begin(world: &World, parent: Option<&mut Timeline>, limits: Limits) -> Self {
        let lane = match &parent {
            Some(parent) => parent.claim_for_child(world, limits.fresh_lanes, limits.most_lanes),
            None => world.lanes.claim(None, limits.fresh_lanes, limits.most_lanes),
        };
        let Some(lane) = lane else {
            parent.into_iter().for_each(|parent| parent.advance(world, true));
            world.lanes.open_relay();
            return Self { timeline: None, is_in_call: false };
        };
        // SAFETY: it says so.
        let mut timeline: Box<Timeline> = unsafe { zeroed() };
        timeline.begin(world, lane, parent);
        Self { timeline: Some(timeline), is_in_call: false }
    }

    /// Returns the thread that the step starts.
    fn perform(&mut self, step: &mut Step<'_>) -> Option<Self> {
        let Step { world, limits, event: &Event { thread, action, .. }, .. } = *step;
        let base = step.follower.base;
        let Some(timeline) = self.timeline.as_deref_mut() else {
            if matches!(action, Action::End) {
                world.lanes.close_relay();
            }
            return matches!(action, Action::Spawn(_)).then(|| Self::begin(world, None, limits));
        };
        // Going into unknown code and coming back take no turn in the runtime.
        if !matches!(action, Action::CallUnknown | Action::Return) {
            timeline.settle(world, || self.is_in_call);
        }
        match action {
            Action::Plain { .. } => step.check(timeline, false),
            Action::Atomic { word, .. } => timeline.atomic(world, base + word * WORD, WORD, step),
            Action::Fence(ordering) => timeline.fence(world, ordering.acquires, ordering.releases),
            Action::Lock(lock) => timeline.acquire(world, base + LOCKS + lock),
            Action::Unlock(lock) => timeline.release(world, base + LOCKS + lock),
            Action::Spawn(_) => return Some(Self::begin(world, Some(timeline), limits)),
            Action::Join(other) => timeline.acquire(world, base + HANDLES + other),
            Action::End => timeline.end(world, base + HANDLES + thread),
            Action::CallUnknown => {
                world.lanes.enter(timeline.lane());
                self.is_in_call = true;
            }
            Action::Return => self.is_in_call = false,
        }
        None
    }
}

struct Step<'a> {
    follower: &'a Follower,
    world: &'a World,
    limits: Limits,
    event: &'a Event,
    index: usize,
    reports: &'a mut Vec<(usize, usize)>,
}

impl AtomicStep for Step<'_> {
    fn try_read(&mut self) -> Option<Effect> {
        matches!(self.event.action, Action::Atomic { writes: false, .. }).then(|| self.intent())
    }

    fn intent(&mut self) -> Effect {
        let Action::Atomic { reads, writes, ordering, .. } = self.event.action else { unreachable!() };
        let (acquires, releases) = (reads && ordering.acquires, writes && ordering.releases);
        Effect { reads, acquires, releases, continues: reads }
    }

    fn hear(&mut self, _: &Timeline, _: Write) {}

    fn check(&mut self, timeline: &Timeline, _: bool) {
        let (word, bytes, writes, is_atomic) = self.event.access().unwrap();
        let new = timeline.stamp(self.world).of_kind(writes, is_atomic).with_bytes(bytes);
        let (Follower { shadow, arena, .. }, keeps_sites) = (self.follower, self.limits.keeps_sites);
        shadow
            .touch(MEMORY + word * WORD, new, keeps_sites, arena, &mut Visit { timeline, step: self })
            .unwrap();
    }

    fn signature(&mut self) -> Option<Write> {
        self.limits.blames.then(Write::default)
    }

    fn write(&mut self) -> Effect {
        self.intent()
    }
}

struct Visit<'a, 'b> {
    timeline: &'a Timeline,
    step: &'a mut Step<'b>,
}

impl Visitor for Visit<'_, '_> {
    fn site(&mut self) -> Option<u32> {
        Some(self.step.index as u32)
    }

    fn follows(&self, old: Trace) -> bool {
        self.timeline.follows(old)
    }

    fn meet(&mut self, _: usize, old: Trace, new: Trace) {
        let are_both_atomic = old.is_marked() && new.is_marked();
        if !self.follows(old) && !are_both_atomic {
            self.step.reports.push((old.site() as usize, new.site() as usize));
        }
    }
}
