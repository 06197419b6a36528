//! What system calls do to the clocks. All of it runs inside the runtime.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use super::atomics::{acquire, release};
use super::uninstrumented::is_exempt;
use crate::state::clocks::{KernelObject, Use, keys};
use crate::state::descriptors;
use crate::state::thread::Local;
use crate::state::thread_state::CLOCKS;
use crate::{platform, schedule};

pub fn before_call(local: &Local, object: KernelObject, usage: Use) {
    object.released_by(usage).filter(|_| !is_exempt(local)).for_each(|key| release(local, key));
}

pub fn after_call(local: &Local, object: KernelObject, usage: Use) {
    object.acquired_by(usage).filter(|_| !is_exempt(local)).for_each(|key| acquire(local, key));
}

/// Precedes a call that may use any kernel object, and whose return has no hook.
pub fn call_kernel(local: &Local) {
    if !is_exempt(local) {
        // It may move data between two private objects, neither of which would know of the other.
        descriptors::expose_all();
        before_call(local, KernelObject::UNKNOWN, Use::Change);
        local.change_context(|context| context.must_acquire_kernel = local.state.get().is_some());
    }
}

/// SeqCst: it is set before the requeue, and read by wakes and waits that follow it.
static HAS_REQUEUED: AtomicBool = AtomicBool::new(false);

/// A wait on a futex may end by itself, so most programs learn nothing from it, and read the word again.
/// There the word's own orderings count. Only where the word says nothing does the call carry the order.
#[derive(Clone, Copy)]
pub struct Futex(pub usize);

impl Futex {
    fn wakes(self) -> usize {
        keys::detached(platform::untagged(self.0))
    }

    fn waits(self) -> usize {
        keys::second_detached(platform::untagged(self.0))
    }

    fn is_written_atomically(self) -> bool {
        CLOCKS.has_been_written(platform::untagged(self.0), size_of::<u32>())
    }

    pub fn before_wait(self, local: &Local) {
        if !self.is_written_atomically() {
            release(local, self.waits());
        }
    }

    /// A wake has ended the wait, and the word still holds the value that the wait expected.
    pub fn after_wait_with_no_change(self, local: &Local) {
        if schedule::controls(local) {
            schedule::flush_stores();
        }
        acquire(local, self.wakes());
        if HAS_REQUEUED.load(SeqCst) {
            acquire(local, keys::REQUEUED_FUTEXES);
        }
    }

    pub fn before_wake(self, local: &Local, requeues: bool) {
        if requeues {
            HAS_REQUEUED.store(true, SeqCst);
        }
        release(local, if HAS_REQUEUED.load(SeqCst) { keys::REQUEUED_FUTEXES } else { self.wakes() });
    }

    /// The wake has found a waiter.
    pub fn after_wake(self, local: &Local) {
        if !self.is_written_atomically() {
            acquire(local, self.waits());
        }
    }
}
