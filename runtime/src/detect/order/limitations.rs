//! Ways to synchronise that the clocks cannot follow.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::uninstrumented;
use crate::platform::{self, SIGNAL_COUNT};
use crate::state::session::Session;
use crate::wire::limitation;

/// SeqCst: it is set before the operation that we cannot follow, and read after whatever that may have
/// ordered.
static LIMITATIONS: AtomicU32 = AtomicU32::new(0);

/// Tells the harness, and unless memory has only run out, ends the proofs of this process.
#[cold]
pub fn give_up(session: Session, reason: u32) {
    LIMITATIONS.fetch_or(reason & !limitation::OUT_OF_MEMORY, SeqCst);
    // Relaxed: read when the process has ended.
    if session.limitations.load(Relaxed) & reason == 0 {
        session.limitations.fetch_or(reason, Relaxed);
    }
}

/// Looks for synchronisation that has no hook at all. That is slow, so it waits until there is something to
/// report.
pub fn allow_a_proof(session: Session, address: usize) -> bool {
    if LIMITATIONS.load(SeqCst) != 0 {
        return false;
    }
    if has_foreign_handler() {
        give_up(session, limitation::FOREIGN_SIGNAL_HANDLER);
    }
    // It turns a compiler barrier into a fence, and in C such a barrier leaves nothing to mark.
    if platform::uses_membarrier() {
        give_up(session, limitation::MEMBARRIER);
    }
    if has_shared_std() {
        give_up(session, limitation::PLAIN_STD);
    }
    // Another process, or another view of the same pages, is uninstrumented code that never ends.
    if !uninstrumented::has_lasting_unseen_sync() && platform::has_shared_memory() {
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
