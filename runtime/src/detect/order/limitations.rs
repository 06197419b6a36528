//! Ways to synchronise that the clocks cannot follow.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32};

use super::shared_memory;
use crate::data::shadow_value::ShadowValue;
use crate::platform::{self, SIGNAL_COUNT};
use crate::state::session::Session;
use crate::state::thread_state::CLOCKS;
use crate::wire::limitation;

/// SeqCst: it is set before the operation that we cannot follow, and read after whatever that may have
/// ordered.
static LIMITATIONS: AtomicU32 = AtomicU32::new(0);

/// Tells the harness, and unless memory has only run out, ends the proofs of this process.
#[cold]
pub fn give_up(session: Session, reason: u32) {
    LIMITATIONS.fetch_or(reason & !(limitation::OUT_OF_MEMORY | limitation::SHARED_CLOCKS), SeqCst);
    // Relaxed: read when the process has ended.
    if session.limitations.load(Relaxed) & reason == 0 {
        session.limitations.fetch_or(reason, Relaxed);
    }
}

/// SeqCst: each is raised before its system call, and read after whatever that call may have ordered.
static HAS_SEEN_MEMBARRIER: AtomicBool = AtomicBool::new(false);
static RUNNING_MEMBARRIERS: AtomicU32 = AtomicU32::new(0);

/// Makes a call of `membarrier`. One that `is_fence` makes every thread execute a fence, at a point that we
/// cannot see. So all that precedes its end counts as happening before all that follows its start.
pub fn membarrier<R>(is_fence: bool, real: impl FnOnce() -> R) -> R {
    HAS_SEEN_MEMBARRIER.store(true, SeqCst);
    if !is_fence {
        return real();
    }
    RUNNING_MEMBARRIERS.fetch_add(1, SeqCst);
    let result = real();
    CLOCKS.slots.fence_all_threads();
    RUNNING_MEMBARRIERS.fetch_sub(1, SeqCst);
    result
}

/// Looks for synchronisation that has no hook at all. That is slow, so it waits until there is something to
/// report.
pub fn allow_a_proof(session: Session, address: usize, old: ShadowValue) -> bool {
    if LIMITATIONS.load(SeqCst) != 0
        || RUNNING_MEMBARRIERS.load(SeqCst) != 0
        || CLOCKS.slots.is_before_all(old.slot(), old.epoch())
    {
        return false;
    }
    if has_foreign_handler() {
        give_up(session, limitation::FOREIGN_SIGNAL_HANDLER);
    }
    // It turns a compiler barrier into a fence, and in C such a barrier leaves nothing to mark.
    if platform::uses_membarrier() && !HAS_SEEN_MEMBARRIER.load(SeqCst) {
        give_up(session, limitation::MEMBARRIER);
    }
    if has_shared_std() {
        give_up(session, limitation::PLAIN_STD);
    }
    // Another process, or another view of the same pages, is uninstrumented code that never ends.
    if shared_memory::is_unaccounted(platform::has_shared_memory) {
        give_up(session, limitation::SHARED_MEMORY);
    }
    LIMITATIONS.load(SeqCst) == 0 && !platform::is_library_thread_storage(address)
}

fn has_foreign_handler() -> bool {
    // libc keeps these two for cancellation and for changing the user.
    let signals = (1..SIGNAL_COUNT).filter(|signal| !matches!(signal, 32 | 33));
    let mut handlers = signals.map(platform::installed_handler);
    handlers.any(|handler| platform::is_handler_function(handler) && !platform::is_runtime_code(handler))
}

fn has_shared_std() -> bool {
    let is_std = |path: &[u8]| {
        path.rsplit(|&byte| byte == b'/').next().is_some_and(|name| name.starts_with(b"libstd-"))
    };
    platform::modules().any(|(_, path)| is_std(path))
}
