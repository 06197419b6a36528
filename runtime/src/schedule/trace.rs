//! Logs the steps of a schedule whose story is to be told.

use crate::platform::Caller;
use crate::state::session::Session;
use crate::state::{stack, thread};
use crate::wire::schedule::Step;
use crate::wire::{Plain, tag};

pub struct Trace {
    session: Session,
    first_step: u32,
}

impl Trace {
    /// With a `first_step` of 0, nothing is logged.
    pub fn new(session: Session, first_step: u32) -> Self {
        Self { session, first_step }
    }

    pub fn is_wanted(&self) -> bool {
        self.first_step != 0
    }

    /// `steps` have been taken so far.
    #[inline(always)]
    pub fn covers(&self, steps: u32) -> bool {
        self.is_wanted() && steps + 1 >= self.first_step
    }

    /// `caller` may be that of a thread which is not running, since its frames stay as they are.
    #[cold]
    pub fn write(&self, mut step: Step, caller: Option<Caller>) {
        if let Some(caller) = caller {
            stack::capture(thread::local(), caller, &mut step.stack);
        }
        self.session.append(tag::STEP, &[step.as_bytes()]);
    }
}
