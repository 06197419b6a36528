//! The slow path of every access: classify it, look for a watchpoint, scout, and perhaps stall.

use crate::data::span::Span;
use crate::detect::{sampler, scout, stress, watch, weak, witness};
use crate::platform::Caller;
use crate::state::access::{Access, Atomic, Pending};
use crate::state::excuse;
use crate::state::session::Session;
use crate::state::thread::{self, Local};
use crate::wire::{Kind, Operation, Order, flag};

impl Access {
    #[inline(always)]
    fn is_checked(&self) -> bool {
        let ignored = self.is(Kind::MARKED) && self.session.has(flag::IGNORE_ATOMICS);
        self.span.size != 0 && self.session.is_enabled() && !ignored
    }

    /// Everything but sampling. `atomic` is the operation that makes the access, if one does.
    #[inline(always)]
    fn examine(&self, atomic: Option<Atomic>) -> Option<scout::Visit> {
        // An assertion on bits fails only on a change that it sees itself.
        if self.mask == 0 && watch::may_be_watched(&self.span) {
            watch::hit_watchpoints(self);
        }
        if self.is_excused() {
            if self.is(Kind::WRITE) {
                excuse::note_write(&self.span);
            }
            return scout::visit(self).filter(|_| atomic.is_some());
        }
        if self.local.window.get().is_some() {
            weak::observe(self);
        }
        let visit = scout::visit(self)?;
        if atomic.is_none() {
            scout::record(self, visit);
        }
        if visit.has_targets() {
            witness::pursue(self, visit, atomic);
        }
        Some(visit)
    }

    /// Checks an access that is not an atomic operation.
    #[inline(always)]
    pub fn check(&self) {
        let due = sampler::is_due(self.local);
        if self.is_checked() {
            self.examine(None);
        }
        if due {
            sampler::sample(self, self.is_checked() && !self.is(Kind::MARKED) && !self.is_excused());
        }
        choose_path(self.session, self.local);
    }
}

/// Decides whether the thread's next accesses may take the fast path.
#[inline(always)]
fn choose_path(session: Session, local: &Local) {
    let context = local.context();
    let annotated = context.disable_depth > 0 || context.atomic_next > 0 || context.marked_address != 0;
    let scouting = scout::is_on() && session.is_enabled();
    if annotated || local.window.get().is_some() || (scouting && !scout::may_doze(local)) {
        local.pay_attention();
    } else {
        local.casual.set(!scouting);
        sampler::grant(local);
    }
}

#[inline(never)]
pub fn plain(address: usize, size: usize, kind: Kind, caller: Caller) {
    thread::enter(|session, local| {
        Access::classified(session, local, caller, Span { address, size, kind }).check()
    });
}

/// Performs and checks an atomic operation.
#[inline(never)]
pub fn atomic(address: usize, size: usize, pending: &mut dyn Pending, caller: Caller) {
    let checked = thread::enter(|session, local| {
        let access_by = |atomic: Atomic| {
            let span = Span { address, size, kind: atomic.operation.kind() };
            Access { session, local, caller, span, mask: 0, expected: 0 }
        };
        if local.context().marked_address == address {
            local.change_context(|context| context.marked_address = 0);
        }
        let mut forecast = pending.forecast();
        if weak::is_any_held() && forecast.writes() && local.window.get().is_none() {
            weak::give_head_start();
            forecast = pending.forecast();
        }
        let mut access = access_by(forecast);
        if forecast.operation == Operation::COMPARE_EXCHANGE {
            access.span.kind = access.span.kind | Kind::CONDITIONAL;
            access.expected = pending.expected();
        }
        let visit = if access.is_checked() { access.examine(Some(forecast)) } else { None };
        if let Some(visit) = visit {
            scout::before_atomic(&access, visit, forecast);
        }
        let done = weak::perform(&access, visit, forecast, pending);
        if let Some(visit) = visit {
            scout::after_atomic(&access_by(done), visit, done);
            stress::after_atomic(session, local, visit, done);
        }
        local.fenced.set(local.fenced.get() && !done.writes());
        choose_path(session, local);
    });
    if checked.is_none() {
        pending.perform();
    }
}

#[inline(never)]
pub fn fence(order: Order) {
    thread::enter(|_, local| {
        local.fenced.set(local.fenced.get() || order.releases());
        weak::fence(local, order);
        scout::fence(local, order);
    });
}
