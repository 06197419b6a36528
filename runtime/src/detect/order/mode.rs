//! What the clocks are doing in this process.
//!
//! Start-up sets the flags before the session opens. Those that are set later only let more accesses be
//! remembered. So all is `Relaxed`.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};

use crate::data::arena::{Arena, FIRST_CHUNK_BYTES};
use crate::data::zeroed::Zeroed;
use crate::platform;
use crate::state::session::Session;
use crate::state::sites;
use crate::state::thread::{self, Local};
use crate::state::thread_info::ThreadInfo;
use crate::state::thread_state::CLOCKS;
use crate::wire::flag;

/// Synchronisation is followed, from start-up to the end.
pub static ON: AtomicBool = AtomicBool::new(false);
static CHECKS_ACCESSES: AtomicBool = AtomicBool::new(false);
static HAS_HANDLERS: AtomicBool = AtomicBool::new(false);
static IS_LIBTEST: AtomicBool = AtomicBool::new(false);
static PROCESS: AtomicU32 = AtomicU32::new(0);

/// This is separate from the arena of the clocks, so that the shadow cannot starve the clocks.
// SAFETY: zeros are an arena with nothing left.
pub static SHADOW_ARENA: Zeroed<Arena> = unsafe { Zeroed::new() };

pub fn start(session: Session, is_first_process: bool) {
    const MOST_SHADOW_BYTES: usize = 16 << 30;
    const MOST_CLOCK_BYTES: usize = 4 << 30;
    const MOST_ATOMICS_BYTES: usize = 192 << 20;
    // Only the clocks can find an ordering that is too weak, so under `weak-memory` a binary on its own runs
    // them too.
    let is_needed = session.has(flag::WEAK_MEMORY) && (session.harness == 0 || session.is_enabled());
    ON.store(session.plan.runs_clocks != 0 || is_needed, Relaxed);
    IS_LIBTEST.store(is_first_process && session.plan.libtest != 0, Relaxed);
    note_process();
    // Under a limit, most of it stays the program's.
    let share = platform::memory_limit() / 16;
    SHADOW_ARENA.allow(share.min(MOST_SHADOW_BYTES));
    CLOCKS.arena.allow((share / 2).min(MOST_CLOCK_BYTES));
    CLOCKS.allow_atomics((share / 4).min(MOST_ATOMICS_BYTES));
}

pub fn note_process() {
    PROCESS.store(platform::process_id(), Relaxed);
}

/// Whether this is the child of a fork that ran no handlers. Its clocks still hold the threads of its parent.
pub fn is_in_unseen_child() -> bool {
    PROCESS.load(Relaxed) != platform::process_id()
}

/// For the only thread of a process that is about to run a schedule. Page faults are most of a short one's cost.
pub fn prepare_for_schedule() {
    const _: () = assert!(platform::HUGE_PAGE_BYTES == 2 * FIRST_CHUNK_BYTES);
    sites::populate();
    if let Some(page) = platform::map_huge_page() {
        // SAFETY: each gets a half of fresh memory.
        unsafe {
            SHADOW_ARENA.go_on_in(page);
            CLOCKS.arena.go_on_in(page.add(FIRST_CHUNK_BYTES));
        }
    }
}

#[inline(always)]
pub fn is_on() -> bool {
    ON.load(Relaxed)
}

#[inline(always)]
pub fn checks_accesses() -> bool {
    CHECKS_ACCESSES.load(Relaxed)
}

/// Until a second thread or a signal handler exists, nothing can race.
pub fn wake() {
    CHECKS_ACCESSES.store(is_on(), Relaxed);
    thread::local().leave_fast_path();
}

pub fn expect_signals() {
    HAS_HANDLERS.store(true, Relaxed);
    wake();
}

#[inline(always)]
pub fn has_handlers() -> bool {
    HAS_HANDLERS.load(Relaxed)
}

/// Whether libtest has started the thread to run a test on.
pub fn is_test(info: &ThreadInfo) -> bool {
    IS_LIBTEST.load(Relaxed) && info.is_root()
}

/// A number that the threads of one test share. A program without libtest is one test.
pub fn test_of(info: &ThreadInfo) -> u32 {
    if IS_LIBTEST.load(Relaxed) { info.root.get() } else { 0 }
}

/// Whether the slot is that of libtest's main thread, which only starts tests and waits for them.
#[inline(always)]
pub fn is_test_runner(slot: usize) -> bool {
    slot == 0 && IS_LIBTEST.load(Relaxed)
}

pub fn is_in_long_test(local: &Local) -> bool {
    local.state.get().is_some_and(|state| state.repeats.is_in_long_test())
}

pub fn runs_tests(local: &Local) -> bool {
    local.state.get().is_some_and(|state| is_test_runner(state.slot.get()))
}

pub fn is_tested_code(local: &Local) -> bool {
    checks_accesses() && !runs_tests(local) && local.context().in_housekeeping == 0
}

/// The kernel's laxer rules speak of values that change under a watchpoint, which no clock can see.
#[inline(always)]
pub fn proves(session: Session) -> bool {
    session.has(flag::STRICT) && !session.has(flag::VALUE_CHANGE_ONLY)
}
