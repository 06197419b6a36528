//! What the log calls a thread, and the test that it belongs to.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::platform;
use crate::state::session::Session;
use crate::state::thread::Local;
use crate::wire::{ThreadName, registry};

/// In a process that a test started: itself and its ancestors. Relaxed: only start-up writes it.
static LINEAGE: [AtomicU32; 8] = [const { AtomicU32::new(0) }; 8];

pub fn start(session: Session, is_first_process: bool) {
    session.registry.add_attached(platform::process_id());
    if !is_first_process {
        LINEAGE.iter().zip(platform::lineage()).for_each(|(entry, process)| entry.store(process, Relaxed));
    }
}

impl Local {
    /// The thread's name, or the [`registry::alias`] of a long one.
    pub fn name(&self) -> ThreadName {
        match self.long_name.get() {
            0 => platform::thread_name(),
            hash => registry::alias(hash),
        }
    }

    /// The name that a child of the main thread passes on to its descendants. Under libtest it is the name of
    /// the thread's test, or of the test that started this process.
    pub fn name_as_root(&self) -> ThreadName {
        let mut lineage = LINEAGE.iter().map(|entry| entry.load(Relaxed)).take_while(|&process| process != 0);
        lineage.find_map(|process| Session::get()?.registry.owner_of(process)).unwrap_or_else(|| self.name())
    }

    pub fn root_name(&self) -> ThreadName {
        let descendant = self.info.get().filter(|info| !info.is_root());
        descendant.map_or_else(|| self.name_as_root(), |info| info.inherited_root_name.get())
    }

    /// Notes that the thread has started a thread or a process, installed a signal handler, or waited for a thread.
    pub fn note_concurrency(&self) {
        Session::get().inspect(|session| session.registry.add_concurrent(&self.name()));
        self.is_noted_as_concurrent.set(true);
    }
}
