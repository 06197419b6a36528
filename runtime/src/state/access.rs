//! An access or an atomic operation, as the detectors get it.

use super::session::Session;
use super::thread::Local;
use crate::data::span::Span;
use crate::platform::Caller;
use crate::wire::{Kind, Operation, Order, flag};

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
        Self::exact(session, local, caller, span)
    }

    /// An access whose kind the options and annotations do not change.
    #[inline(always)]
    pub fn exact(session: Session, local: &'static Local, caller: Caller, span: Span) -> Self {
        Self { session, local, caller, span, mask: 0, expected: 0 }
    }

    #[inline(always)]
    pub fn is(&self, kind: Kind) -> bool {
        self.span.kind.has(kind)
    }

    /// Whether races of this access are intended.
    pub fn is_ignored(&self) -> bool {
        self.local.context().disable_depth > 0
    }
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

/// An atomic operation that has not been performed yet.
pub trait Pending {
    /// What it would do if it ran now. Only a compare-exchange can turn out otherwise.
    fn forecast(&self) -> Atomic;
    /// The value that a compare-exchange looks for.
    fn expected(&self) -> u64;
    /// The operation as it is if it succeeds, and the order that applies if a compare-exchange fails.
    fn intent(&self) -> (Atomic, Order);
    /// Performs it if it would only read now.
    fn try_read(&mut self) -> Option<Atomic>;
    fn perform(&mut self) -> Atomic;
    /// What memory holds now.
    fn peek(&self) -> u128;
    /// Makes a load return this value.
    fn load_instead(&mut self, value: u128);
    /// Makes a compare-exchange fail whatever it finds.
    fn fail_spuriously(&mut self);
    /// The low bits of what it has read.
    fn found(&self) -> u64;
}
