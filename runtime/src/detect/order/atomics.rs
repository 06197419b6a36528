//! What atomic operations, fences and locks do to the clocks.

use super::accesses::{self, Visit};
use super::blame::{self, Link};
use super::{mode, orderings, relaxed, shortcuts};
use crate::data::shadow_value::ShadowValue;
use crate::data::span::Span;
use crate::platform;
use crate::state::access::{Access, Atomic, Pending};
use crate::state::acquisitions::Acquisition;
use crate::state::clocks::{AtomicStep, Effect, ThreadClocks, Write};
use crate::state::session::Session;
use crate::state::thread::Local;
use crate::state::thread_state::{CLOCKS, RelaxedRead, ThreadState};
use crate::state::{sites, targets};
use crate::wire::{Kind, Operation, Order, Target, flag};

/// One that `IS_LEAN` leaves out what only serves hints, the names of locks and runs with targets.
struct Step<'a, P: ?Sized, const IS_LEAN: bool> {
    access: Access,
    state: &'a ThreadState,
    pending: &'a mut P,
    /// What it does, as far as is known yet.
    atomic: Atomic,
    /// Orderings count as they are written. Otherwise all are as strong as can be.
    is_as_written: bool,
    is_checked: bool,
    weakened: u32,
    site: Option<u32>,
}

/// The halves (acquire, release) that this run removes from the ordering of the access's site.
#[inline(always)]
fn weakened(access: &Access) -> u32 {
    let at = |site| targets::at(access.session, site).fold(0, |halves, (target, _)| halves | target.weakens);
    targets::site_of(access).map_or(0, at)
}

// These two take the access by value, so that a step's own can stay in registers.

#[inline(never)]
fn site_of(access: Access, state: &ThreadState) -> Option<u32> {
    sites::number(&access, state, &CLOCKS.arena)
}

/// Returns the access's site, if that is known by then.
#[inline(never)]
fn remember(
    access: Access,
    (state, clocks): (&ThreadState, &ThreadClocks),
    stamp: ShadowValue,
    site: Option<u32>,
    is_part_of_std: bool,
) -> Option<u32> {
    let mut visit = Visit { access: &access, state, clocks, site, is_part_of_std };
    visit.touch(stamp, access.span.size);
    visit.site
}

impl<P: Pending + ?Sized, const IS_LEAN: bool> Step<'_, P, IS_LEAN> {
    #[inline(always)]
    fn effect(&self, atomic: Atomic) -> Effect {
        let Atomic { operation, order } = atomic;
        let (reads, writes) = (atomic.reads(), atomic.writes());
        if !self.is_as_written {
            // Every spawn increments an `Arc` that earlier threads have decremented. If the increment
            // acquired, no two threads would race unless they overlapped.
            let is_counting = order.is_chosen_by_std() && operation == Operation::READ_MODIFY_WRITE;
            return Effect {
                reads,
                acquires: reads && (order.acquires() || !is_counting),
                releases: writes,
                continues: true,
                continues_own: true,
            };
        }
        let acquire_half = match operation {
            Operation::FAILED_COMPARE_EXCHANGE => Target::FAILURE_HALF,
            _ => Target::ACQUIRE_HALF,
        };
        Effect {
            reads,
            acquires: reads && order.acquires() && self.weakened & acquire_half == 0,
            releases: writes && order.releases() && self.weakened & Target::RELEASE_HALF == 0,
            continues: reads,
            continues_own: !order.is_in_rust(),
        }
    }

    #[inline(always)]
    fn becomes(&mut self, atomic: Atomic) -> Effect {
        let language = if atomic.order.is_in_rust() { Kind::RUST_ATOMIC } else { Kind::default() };
        let kind = atomic.operation.kind() | language;
        if self.access.span.kind != kind {
            (self.access.span.kind, self.site) = (kind, None);
        }
        self.atomic = atomic;
        self.effect(atomic)
    }

    #[inline(always)]
    fn site(&mut self) -> u32 {
        if self.site.is_none() {
            self.site = site_of(self.access, self.state);
        }
        self.site.unwrap_or(0)
    }
}

impl<P: Pending + ?Sized, const IS_LEAN: bool> AtomicStep for Step<'_, P, IS_LEAN> {
    #[inline(always)]
    fn try_read(&mut self) -> Option<Effect> {
        self.pending.try_read().map(|atomic| self.becomes(atomic))
    }

    #[inline(always)]
    fn intent(&mut self) -> Effect {
        self.becomes(self.pending.intent().0)
    }

    #[inline(always)]
    fn read_from(&mut self, clocks: &ThreadClocks, write: Write) {
        let (Atomic { operation, order }, slot) = (self.atomic, clocks.slot());
        // Every pair of threads shares some of std's reference counts, which publish no data, so those are
        // never blamed.
        let is_counting = order.is_chosen_by_std()
            && operation == Operation::READ_MODIFY_WRITE
            && order.base() == Order::RELAXED;
        if (IS_LEAN && !self.is_as_written) || write.epoch == 0 || write.slot as usize == slot || is_counting
        {
            return;
        }
        if !self.is_as_written {
            relaxed::note_read(self.state, clocks, write, order);
        } else {
            let (epoch, acquired) = (CLOCKS.slots.epoch(slot), self.effect(self.atomic).acquires.into());
            blame::note_link(slot, Link { write, epoch, site: self.site(), operation, order, acquired });
        }
    }

    #[inline(always)]
    fn check(&mut self, clocks: &ThreadClocks, writes: bool) {
        // The first write after a release fence is stamped as if it came before the fence. A thread that
        // reads it may then free the variable.
        let is_fenced = writes && self.state.is_fenced.replace(false) && !self.effect(self.atomic).releases;
        if self.is_checked && !shortcuts::is_atomic_redundant(&self.access, self.state, clocks) {
            let stamp = if is_fenced {
                ShadowValue::stamp(clocks.slot(), clocks.fenced_until - 1)
            } else {
                clocks.stamp(&CLOCKS)
            };
            let is_part_of_std = self.atomic.order.is_chosen_by_std();
            self.site = remember(self.access, (self.state, clocks), stamp, self.site, is_part_of_std);
        }
    }

    #[inline(always)]
    fn signature(&mut self, clocks: &ThreadClocks) -> Option<Write> {
        let (Atomic { operation, order }, state) = (self.atomic, self.state);
        let (slot, epoch) = (clocks.slot() as u32, CLOCKS.slots.epoch(clocks.slot()));
        let write = Write { slot, epoch, operation, order, ..Write::default() };
        if self.is_as_written {
            let released = if self.effect(self.atomic).releases { epoch + 1 } else { clocks.fenced_until };
            return Some(Write { site: self.site(), released, ..write });
        }
        if order.releases() {
            state.released_until.set(epoch + 1);
        }
        let order = if state.has_fenced.get() { Order::RELEASE } else { order };
        Some(Write { order, released: state.released_until.get(), ..write })
    }

    #[inline(always)]
    fn write(&mut self) -> Effect {
        self.atomic = self.pending.perform();
        self.effect(self.atomic)
    }
}

/// std's bookkeeping may call the program's allocator, whose synchronisation counts as it does anywhere.
pub fn is_followed(local: &Local) -> bool {
    mode::is_on() && (local.context().in_housekeeping == 0 || local.context().in_allocator != 0)
}

/// Performs the operation, inside the runtime. The access itself counts only if it `is_checked`.
#[inline(always)]
pub fn atomic(access: &Access, is_checked: bool, pending: &mut dyn Pending) -> Atomic {
    if !is_followed(access.local) {
        return pending.perform();
    }
    let Some(state) = access.local.state.get() else {
        CLOCKS.slots.begin_unseen_sync();
        let done = pending.perform();
        CLOCKS.slots.end_unseen_sync();
        return done;
    };
    let mut step = begin_step(access, state, is_checked, pending);
    let (intent, next_epoch) = (step.atomic, state.stamp().epoch() + 1);
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    unsafe { state.clocks() }.atomic(
        &CLOCKS,
        platform::untagged(access.span.address),
        access.span.size,
        &mut step,
    );
    if step.atomic.order.acquires() {
        relaxed::note_acquire(state);
    }
    // A failed attempt counts too, since parking_lot may then hand the lock over with no further operation.
    if intent.writes() && intent.order.base() == Order::ACQUIRE {
        let site = if wants_lock_site(state) { step.site() } else { step.site.unwrap_or(0) };
        let (address, operation) = (access.span.address, step.atomic.operation);
        state.acquisitions.acquire(Acquisition { address, site, operation, from: next_epoch });
    } else if intent.writes() && intent.order.releases() {
        state.acquisitions.release(access.span.address, next_epoch);
    }
    step.atomic
}

/// Whether the thread's atomics may go to `lean_atomic`. They do in a long test, or one that is only sampled.
#[inline(always)]
pub fn wants_lean_atomics(session: Session, local: &Local) -> bool {
    let plan = &session.plan;
    let is_long = |state: &ThreadState| match local.stamp.get() {
        ShadowValue::NONE => mode::checks_accesses() && !accesses::wants_every_access(local),
        _ => state.repeats.is_in_long_test(),
    };
    local.state.get().is_some_and(is_long)
        && plan.target_count | plan.pause_chance | plan.lists_orderings == 0
        && !session.has(flag::IGNORE_ATOMICS)
}

/// The same as `atomic`, with the same effect on the clocks and the shadow, at a fraction of the cost.
#[inline(always)]
pub fn lean_atomic<P: Pending>(access: &Access, state: &ThreadState, pending: &mut P) -> Atomic {
    let (local, address, intent) = (access.local, access.span.address, pending.intent().0);
    let is_sampled = local.stamp.get() == ShadowValue::NONE;
    let mut step = Step::<P, true> {
        access: Access { span: Span { kind: Kind::default(), ..access.span }, ..*access },
        state,
        pending,
        atomic: intent,
        is_as_written: access.session.has(flag::WEAK_MEMORY),
        is_checked: !is_sampled || accesses::is_in_sample(state),
        weakened: 0,
        site: None,
    };
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    unsafe { state.clocks() }.atomic(&CLOCKS, platform::untagged(address), access.span.size, &mut step);
    state.relaxed_read.set(RelaxedRead::default());
    if intent.writes() {
        state.acquisitions.skip(address, state.stamp().epoch());
        if !is_sampled {
            local.stamp.set(state.stamp());
        }
    }
    step.atomic
}

/// A long test saves the walk of the stack, and its locks go unnamed.
#[inline(always)]
fn wants_lock_site(state: &ThreadState) -> bool {
    state.accesses.get() < sites::MANY_ACCESSES && sites::has_room_to_spare()
}

/// The thread has taken the POSIX lock at the access's address.
pub fn note_lock(access: &Access) {
    synchronise(access.local, |state, clocks| {
        // A new epoch tells the accesses under the lock from those before it.
        clocks.advance(&CLOCKS, false);
        let site = wants_lock_site(state).then(|| sites::number(access, state, &CLOCKS.arena)).flatten();
        let (address, from) = (access.span.address, state.stamp().epoch());
        state.acquisitions.acquire(Acquisition {
            address,
            site: site.unwrap_or(0),
            operation: Operation::NONE,
            from,
        });
    });
}

pub fn note_unlock(local: &Local, address: usize) {
    local.state.get().inspect(|state| state.acquisitions.release(address, state.stamp().epoch() + 1));
}

/// Performs a load that returns an older store, whose vector clock was `released`.
pub fn stale_load(access: &Access, is_checked: bool, pending: &mut dyn Pending, released: &[u32]) -> Atomic {
    let Some(state) = access.local.state.get().filter(|_| is_followed(access.local)) else {
        return pending.perform();
    };
    let mut step = begin_step(access, state, is_checked, pending);
    // SAFETY: the clocks are this thread's, and it is inside the runtime.
    unsafe { state.clocks() }.stale_load(&CLOCKS, released, &mut step);
    step.atomic
}

/// What an acquire of the variable would get now, unless its clock is wider than that.
pub fn clock_of_variable<const WIDTH: usize>(access: &Access) -> Option<[u32; WIDTH]> {
    let is_needed = access.session.has(flag::WEAK_MEMORY);
    is_needed
        .then(|| CLOCKS.copy_of_object(platform::untagged(access.span.address), access.span.size))
        .flatten()
}

/// The operation with the ordering that this run gives it.
pub fn as_weakened(access: &Access, atomic: Atomic) -> Atomic {
    Atomic { order: Target::weaken(weakened(access), atomic.operation, atomic.order), ..atomic }
}

#[inline(always)]
fn begin_step<'a>(
    access: &Access,
    state: &'a ThreadState,
    is_checked: bool,
    pending: &'a mut dyn Pending,
) -> Step<'a, dyn Pending + 'a, false> {
    let (atomic, failure_order) = pending.intent();
    orderings::note(access, state, atomic, failure_order);
    let mut step = Step {
        access: *access,
        state,
        pending,
        atomic,
        is_as_written: access.session.has(flag::WEAK_MEMORY),
        is_checked: is_checked && accesses::checking_or_sampling(access.local).is_some(),
        weakened: weakened(access),
        site: None,
    };
    step.access.span.kind = Kind::default();
    step
}

#[inline(always)]
fn synchronise(local: &Local, work: impl FnOnce(&ThreadState, &mut ThreadClocks)) {
    match local.state.get() {
        _ if !is_followed(local) => {}
        // SAFETY: the clocks are this thread's, and it is inside the runtime.
        Some(state) => work(state, unsafe { state.clocks() }),
        None => CLOCKS.slots.publish(),
    }
}

pub fn fence(access: &Access, order: Order) {
    synchronise(access.local, |state, clocks| {
        orderings::note(access, state, Atomic { operation: Operation::NONE, order }, Order::RELAXED);
        let weakened = weakened(access);
        let acquires = order.acquires() && weakened & Target::ACQUIRE_HALF == 0;
        let releases = order.releases() && weakened & Target::RELEASE_HALF == 0;
        clocks.fence(&CLOCKS, acquires, releases);
        state.is_fenced.set(state.is_fenced.get() || releases);
        state.has_fenced.set(state.has_fenced.get() || releases);
        if acquires {
            relaxed::note_acquire(state);
            blame::note_acquire_fence(clocks.slot());
        }
    });
}

pub fn compiler_fence(local: &Local, order: Order) {
    synchronise(local, |_, clocks| {
        if platform::CONSUMES_BY_COMPILER_FENCE && order.base() == Order::ACQUIRE {
            clocks.fence(&CLOCKS, true, false);
        }
        clocks.compiler_fence(&CLOCKS, order.acquires(), order.releases());
    });
}

/// Before an unlock, or whatever else hands over through `address`.
pub fn release(local: &Local, address: usize) {
    synchronise(local, |_, clocks| clocks.release(&CLOCKS, platform::untagged(address)));
}

pub fn acquire(local: &Local, address: usize) {
    synchronise(local, |state, clocks| {
        state.relaxed_read.set(RelaxedRead::default());
        clocks.acquire(&CLOCKS, platform::untagged(address));
    });
}

pub fn acquire_uninstrumented(local: &Local) {
    synchronise(local, |_, clocks| clocks.acquire_uninstrumented(&CLOCKS, true));
}
