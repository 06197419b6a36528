//! One access or atomic operation: look for a watchpoint, tell the clocks, and perhaps stall.

use super::entry::{enter, enter_leanly, leave};
use super::scheduled;
use crate::data::shadow_value::ShadowValue;
use crate::data::span::Span;
use crate::detect::watch::{hit, table};
use crate::detect::{order, sampler, stress, waiting, witness};
use crate::platform::Caller;
use crate::schedule;
use crate::state::access::{Access, Atomic, Pending};
use crate::state::{benign, targets, thread};
use crate::wire::{Kind, Operation, Order, flag};

#[inline(always)]
fn is_checked(access: &Access) -> bool {
    let ignored = access.is(Kind::MARKED) && access.session.has(flag::IGNORE_ATOMICS);
    access.span.size != 0 && access.session.is_enabled() && !ignored
}

#[inline(always)]
fn show_to_watchpoints(access: &Access) {
    // An assertion on bits fails only on a change that it sees itself.
    if access.mask == 0 && table::may_be_watched(&access.span) {
        hit::hit_watchpoints(access);
    }
    if access.is_ignored() {
        if access.is(Kind::WRITE) {
            benign::note_write(&access.span);
        }
    } else if let Some((site, state)) = targets::site_of(access).zip(access.local.state.get()) {
        witness::hold_at(access, state, site);
        // A signal handler may have run during the stall.
        order::settle(access.local);
    }
}

/// Checks an access that is not an atomic operation, inside the runtime.
#[inline(always)]
pub fn check(access: &Access) {
    let (is_scheduled, is_checked) = (schedule::controls(access.local), is_checked(access));
    let due = !is_scheduled && sampler::is_due(access.local);
    if is_scheduled {
        scheduled::before_access(access, is_checked);
    }
    if is_checked {
        show_to_watchpoints(access);
    }
    if due {
        sampler::sample(access, is_checked && !access.is(Kind::MARKED) && !access.is_ignored());
        order::settle(access.local);
    }
    match access.is(Kind::FREE) {
        true => order::free(access, is_checked && !access.is_ignored()),
        false if is_checked || access.is(Kind::MARKED) => order::remember(access),
        false => {}
    }
}

#[inline(never)]
pub fn plain(address: usize, size: usize, kind: Kind, caller: Caller) {
    plain_unless_known(address, size, kind, caller);
}

/// The same as `plain`, specialised for one size and kind.
#[inline(never)]
pub fn scalar<const SIZE: usize, const KIND: u32>(address: usize, caller: Caller) {
    plain_unless_known(address, SIZE, Kind(KIND), caller);
}

#[inline(always)]
fn plain_unless_known(address: usize, size: usize, kind: Kind, caller: Caller) {
    let local = thread::local();
    let (stamp, skip, span) = (local.stamp.get(), local.skip.get(), Span { address, size, kind });
    // While the clocks run, most accesses repeat what the thread has done before.
    if stamp != ShadowValue::NONE
        && skip != 0
        && !kind.has(Kind::VOLATILE | Kind::ASSERT)
        && order::is_redundant(local, stamp, span, caller)
        && !table::may_be_watched(&span)
        && !targets::may_include(caller.pc)
    {
        local.skip.set(skip - 1);
        return local.countdown.set(0);
    }
    plain_slowly(address, size, kind, caller);
}

#[inline(never)]
fn plain_slowly(address: usize, size: usize, kind: Kind, caller: Caller) {
    enter(|session, local| check(&Access::classified(session, local, caller, Span { address, size, kind })));
}

/// Performs and checks an atomic operation.
#[inline(never)]
pub fn atomic(address: usize, size: usize, pending: &mut dyn Pending, caller: Caller) {
    let done = enter(|session, local| {
        if local.context().marked_address == address {
            local.change_context(|context| context.marked_address = 0);
        }
        let mut access = Access::exact(session, local, caller, Span { address, size, kind: Kind::MARKED });
        let (is_scheduled, is_checked) = (schedule::controls(local), is_checked(&access));
        if is_scheduled {
            scheduled::before_atomic(&access, pending);
        }
        if is_checked
            && (table::scalar_may_be_watched(address)
                || targets::may_include(caller.pc)
                || access.is_ignored())
        {
            let forecast = pending.forecast().operation;
            access.span.kind = forecast.kind();
            if forecast == Operation::COMPARE_EXCHANGE {
                (access.span.kind, access.expected) =
                    (forecast.kind() | Kind::CONDITIONAL, pending.expected());
            }
            show_to_watchpoints(&access);
        }
        if is_scheduled {
            return scheduled::atomic(&access, is_checked && !access.is_ignored(), pending);
        }
        let done = order::atomic(&access, is_checked && !access.is_ignored(), pending);
        stress::after_atomic(&access, done);
        waiting::after_atomic(&access, done, pending);
    });
    if done.is_none() {
        pending.perform();
    }
}

/// The same as `atomic`, specialised for one size and operation, for a thread that `has_lean_atomics`.
#[inline(never)]
pub fn lean_atomic<Value, P: Pending>(address: usize, pending: &mut P, caller: Caller) {
    let size = size_of::<Value>();
    let local = thread::local();
    let entered = (!table::scalar_may_be_watched(address)).then(|| enter_leanly(local)).flatten();
    let Some((session, state)) = entered else { return atomic(address, size, pending, caller) };
    let access = Access::exact(session, local, caller, Span { address, size, kind: Kind::MARKED });
    let done = order::lean_atomic(&access, state, pending);
    waiting::after_atomic(&access, done, pending);
    leave(local);
}

#[inline(never)]
pub fn fence(order: Order, caller: Caller) {
    let nothing = Span { address: 0, size: 0, kind: Kind::MARKED };
    enter(|session, local| {
        let access = Access::exact(session, local, caller, nothing);
        order::fence(&access, order);
        if schedule::controls(local) {
            schedule::fence(
                &access,
                order::as_weakened(&access, Atomic { operation: Operation::NONE, order }).order,
            );
        }
    });
}

#[inline(never)]
pub fn compiler_fence(order: Order) {
    enter(|_, local| {
        order::compiler_fence(local, order);
        if schedule::controls(local) {
            schedule::compiler_fence();
        }
    });
}
