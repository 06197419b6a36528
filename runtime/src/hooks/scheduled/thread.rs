//! Enters the runtime for a call that the scheduler takes over.

use crate::data::span::Span;
use crate::state::access::Access;
use crate::state::thread;
use crate::wire::Kind;
use crate::{dispatch, platform, schedule};

/// Runs `work` if the scheduler controls this thread. The call counts as a write to `address`.
#[inline(always)]
pub fn as_step<R>(address: usize, work: impl FnOnce(&Access) -> R) -> Option<R> {
    if !schedule::controls(thread::local()) {
        return None;
    }
    let (caller, span) = (platform::caller(), Span { address, size: 1, kind: Kind::WRITE | Kind::MARKED });
    dispatch::enter(|session, local| work(&Access::exact(session, local, caller, span)))
}
