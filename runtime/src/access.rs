//! The slow path of every access: classify it, look for a watchpoint, scout, and perhaps stall.

use crate::platform::Caller;
use crate::session::Session;
use crate::slot::Span;
use crate::thread::{self, Local};
use crate::wire::{Kind, Operation, Order, flag};
use crate::{excuse, sampler, scout, stress, watch, weak, witness};

/// An access that a thread is about to make.
#[derive(Clone, Copy)]
pub struct Access {
    pub session: Session,
    pub local: &'static Local,
    pub caller: Caller,
    pub span: Span,
    /// The bits of an exclusive-bits assertion, or 0.
    pub mask: u64,
    /// What a conditional access must find in order to write.
    pub expected: u64,
}

impl Access {
    /// Applies the options and the thread's annotations to what the compiler said.
    #[inline(always)]
    pub fn classified(session: Session, local: &'static Local, caller: Caller, mut span: Span) -> Self {
        let Span { address, size, kind } = span;
        if !kind.has(Kind::MARKED | Kind::ASSERT | Kind::FREE) {
            let context = local.context();
            let is_word = size <= 8 && size.is_power_of_two() && address & (size - 1) == 0;
            let by_option = (kind.has(Kind::VOLATILE) && session.has(flag::VOLATILE_IS_MARKED))
                || (!kind.has(Kind::READ) && session.has(flag::PLAIN_WRITES_ATOMIC));
            let by_region = context.atomic_depth > 0 || context.in_flat_atomic;
            if (is_word && by_option) || by_region {
                span.kind = kind | Kind::MARKED;
            } else if context.marked_address == address || context.atomic_next > 0 {
                span.kind = kind | Kind::MARKED;
                local.change_context(|context| match context.marked_address == address {
                    true => context.marked_address = 0,
                    false => context.atomic_next -= 1,
                });
            }
        }
        Self { session, local, caller, span, mask: 0, expected: 0 }
    }

    pub fn is(&self, kind: Kind) -> bool {
        self.span.kind.has(kind)
    }

    /// The part of the access that is sure to happen.
    pub fn certain_span(&self) -> Span {
        let kind = if self.is(Kind::CONDITIONAL) { Kind::READ | Kind::MARKED } else { self.span.kind };
        Span { kind, ..self.span }
    }

    /// Whether races of this access are intended.
    pub fn is_excused(&self) -> bool {
        self.local.context().disable_depth > 0
    }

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

/// An atomic operation and the order that applies to it.
#[derive(Clone, Copy)]
pub struct Atomic {
    pub operation: Operation,
    pub order: Order,
}

impl Atomic {
    pub fn reads(self) -> bool {
        self.operation.kind().has(Kind::READ)
    }

    pub fn writes(self) -> bool {
        self.operation.kind().has(Kind::WRITE)
    }
}

/// An atomic operation as its hook hands it over.
pub trait Pending {
    /// What it would do if it ran now. Only a compare-exchange can turn out otherwise.
    fn forecast(&self) -> Atomic;
    /// The value that a compare-exchange looks for.
    fn expected(&self) -> u64;
    fn perform(&mut self) -> Atomic;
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
