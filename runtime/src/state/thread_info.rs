//! The part of a thread's state that its parent prepares.

use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use super::thread_state::ThreadState;
use crate::data::zeroed::Zeroed;
use crate::platform;
use crate::wire::{Stack, ThreadName};

/// Only one of parent and child uses it at a time.
pub struct ThreadInfo {
    in_use: AtomicBool,
    /// The order of creation. The main thread is 0.
    pub ordinal: Cell<u32>,
    /// The ordinal of the ancestor that the main thread started.
    pub root: Cell<u32>,
    /// That ancestor's name, in its descendants. It names itself once it runs.
    pub inherited_root_name: Cell<ThreadName>,
    pub spawned_at: UnsafeCell<Stack>,
    /// The ordinal, once the parent is back from starting the thread. Relaxed: it only ends a wait.
    pub announced: AtomicU32,
    pub launch: Cell<Launch>,
    pub state: Cell<Option<&'static ThreadState>>,
}

/// What a new thread takes over from its parent.
#[derive(Clone, Copy)]
pub struct Launch {
    pub routine: usize,
    pub argument: usize,
    pub capture: u32,
    /// Its number in the scheduler, if that is to control it.
    pub scheduled: Option<u16>,
}

/// Threads beyond this many at once are only sampled.
const MAX_THREADS: usize = 4096;
// SAFETY: zeros are a free entry, and `in_use` gives each to one thread.
static THREADS: Zeroed<[ThreadInfo; MAX_THREADS]> = unsafe { Zeroed::new() };
static NEXT_ORDINAL: AtomicU32 = AtomicU32::new(0);
/// The last process to get a second thread. A child of `fork` or `clone` starts with one.
static THREADED_PROCESS: AtomicU32 = AtomicU32::new(0);
/// Threads that have been created and have not begun to run.
pub static STARTING: AtomicUsize = AtomicUsize::new(0);

impl ThreadInfo {
    pub fn claim(parent: Option<&Self>) -> Option<&'static Self> {
        // Acquire: pairs with `release`. The load before it is only a hint.
        let info =
            THREADS.iter().find(|info| !info.in_use.load(Relaxed) && !info.in_use.swap(true, Acquire))?;
        // Relaxed: it only hands out numbers.
        let ordinal = NEXT_ORDINAL.fetch_add(1, Relaxed);
        if ordinal != 0 {
            // Relaxed: a hint.
            THREADED_PROCESS.store(platform::process_id(), Relaxed);
        }
        let ancestor = parent.filter(|parent| parent.ordinal.get() != 0);
        info.ordinal.set(ordinal);
        info.root.set(ancestor.map_or(ordinal, |parent| parent.root.get()));
        info.state.set(None);
        // SAFETY: this thread has claimed the entry.
        unsafe { (*info.spawned_at.get()).0[0] = 0 };
        Some(info)
    }

    pub fn is_root(&self) -> bool {
        self.root.get() == self.ordinal.get()
    }

    pub fn release(&self) {
        // Release: the next owner must not see our writes come late.
        self.in_use.store(false, Release);
    }
}

/// How many threads there have been.
pub fn created() -> u32 {
    NEXT_ORDINAL.load(Relaxed)
}

pub fn is_multithreaded() -> bool {
    // Relaxed: a hint.
    let threaded = THREADED_PROCESS.load(Relaxed);
    threaded != 0 && threaded == platform::process_id()
}
