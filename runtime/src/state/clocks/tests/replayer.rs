//! Shows an execution to the clocks and the shadow, as the hooks would. An event's site is its index.

use std::alloc::{Layout, alloc_zeroed};
use std::cell::Cell;
use std::ptr::NonNull;

use super::programs::{Action, Event, PIPES, WORDS};
use crate::data::arena::Arena;
use crate::data::shadow_value::{ShadowValue, WORD};
use crate::state::clocks::{
    AtomicStep, Effect, KernelObject, Reach, SharedClocks, ThreadClocks, Use, Write, keys,
};
use crate::state::shadow::{Shadow, Visitor};

const MEMORY: usize = 0x1000;
const LOCKS: usize = 0x100;
const HANDLES: usize = 0x200;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub fresh_slots: usize,
    pub most_slots: usize,
    pub clock_bytes: usize,
    pub atomics_bytes: usize,
    pub keeps_sites: bool,
    pub blames: bool,
}

/// # Safety
/// Zeros are a valid `T`.
pub unsafe fn zeroed<T>() -> Box<T> {
    // SAFETY: by the contract, and a box has this layout.
    unsafe { Box::from_raw(NonNull::new(alloc_zeroed(Layout::new::<T>())).unwrap().as_ptr().cast()) }
}

pub struct Replayer {
    shadow: Box<Shadow>,
    arena: Box<Arena>,
    shared: Box<SharedClocks>,
    /// Each execution has addresses of its own, since new tables would take long to clear.
    base: usize,
    is_exposed: Cell<bool>,
}

impl Replayer {
    pub fn new() -> Self {
        // SAFETY: all say so.
        let (shadow, arena, shared) = unsafe { (zeroed(), zeroed::<Arena>(), zeroed()) };
        arena.allow(usize::MAX);
        Self { shadow, arena, shared, base: 0, is_exposed: Cell::new(false) }
    }

    /// The pairs of events that would be reported.
    pub fn replay(&mut self, events: &[Event], limits: Limits) -> Vec<(usize, usize)> {
        self.shadow.replace(MEMORY, WORDS * WORD, ShadowValue::NONE, &self.arena, |_, _| ());
        // SAFETY: it says so.
        unsafe { (&raw mut self.shared.slots).write_bytes(0, 1) };
        self.shared.overflow.clear();
        self.base += 0x400;
        self.is_exposed.set(false);
        let calls = [keys::ALL_CALLS, keys::VISIBLE_CALLS];
        let pipes = (0..PIPES as u32).map(keys::kernel_object);
        calls
            .into_iter()
            .chain(pipes)
            .chain((0..32).map(keys::frees))
            .for_each(|key| self.shared.forget_object(key, 1));
        let shared = &*self.shared;
        shared.arena.allow(limits.clock_bytes);
        shared.allow_atomics(limits.atomics_bytes);
        let (mut threads, mut reports) = (vec![Thread::begin(shared, None, limits)], Vec::new());
        for (index, event) in
            events.iter().enumerate().filter(|(_, event)| !event.is_hidden && event.actor() == event.thread)
        {
            let mut step = Step { replayer: self, shared, limits, event, index, reports: &mut reports };
            let child = threads[event.thread].perform(&mut step);
            threads.extend(child);
        }
        reports
    }
}

struct Thread {
    /// `None` if no slot was left.
    clocks: Option<Box<ThreadClocks>>,
    is_in_call: bool,
}

impl Thread {
    fn begin(shared: &SharedClocks, parent: Option<&mut ThreadClocks>, limits: Limits) -> Self {
        let slot = match &parent {
            Some(parent) => parent.claim_for_child(shared, limits.fresh_slots, limits.most_slots),
            None => shared.slots.claim(None, limits.fresh_slots, limits.most_slots),
        };
        let Some(slot) = slot else {
            parent.into_iter().for_each(|parent| parent.advance(shared, true));
            shared.slots.begin_unseen_sync();
            return Self { clocks: None, is_in_call: false };
        };
        // SAFETY: it says so.
        let mut clocks: Box<ThreadClocks> = unsafe { zeroed() };
        clocks.begin(shared, slot, parent);
        Self { clocks: Some(clocks), is_in_call: false }
    }

    /// Returns the thread that the step starts.
    fn perform(&mut self, step: &mut Step<'_>) -> Option<Self> {
        let Step { shared, limits, event: &Event { thread, action, .. }, .. } = *step;
        let base = step.replayer.base;
        match action {
            Action::Expose => step.replayer.is_exposed.set(true),
            Action::Membarrier => shared.slots.fence_all_threads(),
            _ => {}
        }
        let Some(clocks) = self.clocks.as_deref_mut() else {
            if let Action::Free(word) | Action::Allocate(word) = action {
                shared.slots.fence_all_threads();
                step.replace(word, ShadowValue::NONE, |_| ());
            }
            if matches!(action, Action::End) {
                shared.slots.end_unseen_sync();
            }
            return matches!(action, Action::Spawn(_)).then(|| Self::begin(shared, None, limits));
        };
        // Going into uninstrumented code and coming back do not enter the runtime.
        if !matches!(action, Action::CallUnknown | Action::Return) {
            clocks.settle(shared, || self.is_in_call);
        }
        match action {
            Action::Plain { .. } => step.check(clocks, false),
            Action::Atomic { word, .. } => clocks.atomic(shared, base + word * WORD, WORD, step),
            Action::Fence(ordering) => clocks.fence(shared, ordering.acquires, ordering.releases),
            Action::Lock(lock) => clocks.acquire(shared, base + LOCKS + lock),
            Action::Unlock(lock) => clocks.release(shared, base + LOCKS + lock),
            Action::Spawn(_) => return Some(Self::begin(shared, Some(clocks), limits)),
            Action::Join(other) => clocks.acquire(shared, keys::detached(base + HANDLES + other)),
            Action::End => clocks.end(shared, base + HANDLES + thread),
            Action::CallUnknown => {
                shared.slots.enter(clocks.slot());
                self.is_in_call = true;
            }
            Action::Return => self.is_in_call = false,
            Action::Free(word) => {
                clocks.release_free(shared);
                let marker = clocks.stamp(shared).marker().at_site(step.index as u32);
                step.check(clocks, true);
                step.replace(word, marker, |_| ());
            }
            Action::Allocate(word) => {
                step.replace(word, ShadowValue::NONE, |left| clocks.acquire_free(shared, left));
                step.replace(word, clocks.stamp(shared).marker().at_site(step.index as u32), |_| ());
            }
            Action::Send(pipe) => call_kernel(clocks, shared, step.pipe(pipe), Use::Write),
            Action::Receive(pipe) => call_kernel(clocks, shared, step.pipe(pipe), Use::Change),
            Action::Expose => call_kernel(clocks, shared, KernelObject::UNKNOWN, Use::Change),
            Action::Forward { .. } | Action::Membarrier => {}
        }
        None
    }
}

fn call_kernel(clocks: &mut ThreadClocks, shared: &SharedClocks, object: KernelObject, usage: Use) {
    object.released_by(usage).for_each(|key| clocks.release(shared, key));
    object.acquired_by(usage).for_each(|key| clocks.acquire(shared, key));
}

struct Step<'a> {
    replayer: &'a Replayer,
    shared: &'a SharedClocks,
    limits: Limits,
    event: &'a Event,
    index: usize,
    reports: &'a mut Vec<(usize, usize)>,
}

impl Step<'_> {
    fn replace(&self, word: usize, marker: ShadowValue, mut found: impl FnMut(ShadowValue)) {
        let Replayer { shadow, arena, .. } = self.replayer;
        shadow.replace(MEMORY + word * WORD, WORD, marker, arena, |_, old| found(old)).unwrap();
    }

    fn pipe(&self, pipe: usize) -> KernelObject {
        let reach = if self.replayer.is_exposed.get() { Reach::Unknown } else { Reach::Private };
        KernelObject { ends: Some([pipe as u32; 2]), reach, has_backpressure: true }
    }
}

impl AtomicStep for Step<'_> {
    fn try_read(&mut self) -> Option<Effect> {
        matches!(self.event.action, Action::Atomic { writes: false, .. }).then(|| self.intent())
    }

    fn intent(&mut self) -> Effect {
        let Action::Atomic { reads, writes, ordering, .. } = self.event.action else { unreachable!() };
        let (acquires, releases) = (reads && ordering.acquires, writes && ordering.releases);
        Effect { reads, acquires, releases, continues: reads, continues_own: false }
    }

    fn read_from(&mut self, _: &ThreadClocks, _: Write) {}

    fn check(&mut self, clocks: &ThreadClocks, _: bool) {
        let (word, bytes, writes, is_atomic) = self.event.access().unwrap();
        let new = clocks.stamp(self.shared).of_kind(writes, is_atomic).with_bytes(bytes);
        let (Replayer { shadow, arena, .. }, keeps_sites) = (self.replayer, self.limits.keeps_sites);
        shadow
            .touch(MEMORY + word * WORD, new, keeps_sites, arena, &mut Visit { clocks, step: self })
            .unwrap();
    }

    fn signature(&mut self, _: &ThreadClocks) -> Option<Write> {
        self.limits.blames.then(Write::default)
    }

    fn write(&mut self) -> Effect {
        self.intent()
    }
}

struct Visit<'a, 'b> {
    clocks: &'a ThreadClocks,
    step: &'a mut Step<'b>,
}

impl Visitor for Visit<'_, '_> {
    fn site(&mut self) -> Option<u32> {
        Some(self.step.index as u32)
    }

    fn follows(&self, old: ShadowValue) -> bool {
        self.clocks.follows(old)
    }

    fn on_conflict(&mut self, _: usize, old: ShadowValue, new: ShadowValue) {
        let are_both_atomic = old.is_marked() && new.is_marked();
        let is_before_all = self.step.shared.slots.is_before_all(old.slot(), old.epoch());
        if !self.follows(old) && !are_both_atomic && !is_before_all {
            self.step.reports.push((old.site() as usize, new.site() as usize));
        }
    }
}
