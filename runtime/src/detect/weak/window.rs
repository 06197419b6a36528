//! A window's record, and the single-stepping that fills it.

use core::cell::{Cell, UnsafeCell};
use core::ffi::c_int;
use core::ptr::{null, null_mut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32};

use super::acquire::Offer;
use crate::data::span::Span;
use crate::data::zeroed::Zeroed;
use crate::detect::witness::Hold;
use crate::detect::{patch, sampler};
use crate::platform::{self, SIGTRAP, SignalAction, SignalContext, SignalInfo, SignalsBlocked};
use crate::report;
use crate::state::access::{Access, Atomic};
use crate::state::session::Session;
use crate::state::stack;
use crate::state::thread::{self, Local};
use crate::wire::{Announcement, Kind, Plain, Race, Step};

const MOST_STEPS: usize = 4096;
/// A sampled window is a shot in the dark, so it gets less.
const MOST_SAMPLED_STEPS: usize = 384;
const MOST_ANNOUNCEMENTS: usize = 1024;

pub(super) const FREE: u32 = 0;
/// One thread has it to itself. The other states are those of an [`Offer`].
pub(super) const CLAIMED: u32 = 1;

/// `state` gives it to one thread at a time, apart from the atomics in `offer`.
pub struct Window {
    pub(super) state: AtomicU32,
    pub(super) offer: Offer,
    /// The access that is in flight.
    pub(super) span: Cell<Span>,
    pub(super) hold: Cell<Option<Hold>>,
    race: UnsafeCell<Race>,
    opened_at: Cell<u64>,
    guards: Cell<Option<(patch::Live, SignalsBlocked)>>,
    step_count: Cell<usize>,
    announcement_count: Cell<usize>,
    steps: [Cell<Step>; MOST_STEPS],
    announcements: [Cell<Announcement>; MOST_ANNOUNCEMENTS],
}

// SAFETY: zeros are free windows, and a claim writes each cell before it is read.
pub(super) static WINDOWS: Zeroed<[Window; 6]> = unsafe { Zeroed::new() };
/// The windows that serve a hold. Relaxed: it only steers which holds begin.
static HELD: AtomicU32 = AtomicU32::new(0);
static TRAP_TAKEN_BY_PROGRAM: AtomicBool = AtomicBool::new(false);

impl Window {
    pub(super) fn claim(access: &Access, hold: Option<Hold>, mode: u32) -> Option<&'static Self> {
        // SeqCst: acquires from the last owner, and pairs with `give_up_stepping`.
        let window = WINDOWS
            .iter()
            .find(|window| window.state.compare_exchange(FREE, CLAIMED, SeqCst, Relaxed).is_ok())?;
        window.span.set(access.certain_span());
        window.hold.set(hold);
        HELD.fetch_add(hold.is_some().into(), Relaxed);
        window.opened_at.set(platform::now());
        window.with_race(|race| {
            report::begin(access, race);
            race.blame.mode = mode.into();
        });
        Some(window)
    }

    pub(super) fn with_race<R>(&self, action: impl FnOnce(&mut Race) -> R) -> R {
        // SAFETY: only the window's owner calls this, and never from within `action`.
        action(unsafe { &mut *self.race.get() })
    }

    pub(super) fn mode(&self) -> u32 {
        self.with_race(|race| race.blame.mode as u32)
    }

    /// Starts to step the calling thread when it leaves the runtime. On failure it frees the window.
    pub(super) fn open(&'static self, local: &Local) -> bool {
        let blocked = SignalsBlocked::new();
        if blocked.was_blocked(SIGTRAP) || local.in_interrupt() || !owns_trap() {
            self.free();
            return false;
        }
        self.step_count.set(0);
        self.announcement_count.set(0);
        core::mem::forget(self.guards.replace(Some((patch::Live::now(), blocked))));
        local.window.set(Some(self));
        true
    }

    pub(super) fn free(&self) {
        let (hold, opened_at) = (self.hold.get(), self.opened_at.get());
        self.offer.end();
        super::release::end_head_start();
        HELD.fetch_sub(hold.is_some().into(), Relaxed);
        // Release: pairs with `claim`.
        self.state.store(FREE, Release);
        platform::wake(&self.state);
        match (hold, Session::get()) {
            (Some(hold), _) => hold.end(opened_at),
            (None, Some(session)) => sampler::charge(session, opened_at),
            (None, None) => {}
        }
    }

    pub(super) fn announce(&self, access: &Access) {
        // With no room the access stays unaccounted for, which silences the window.
        if let Some(entry) = self.announcements.get(self.announcement_count.get()) {
            let size = if access.is(Kind::MARKED | Kind::ASSERT | Kind::FREE) { 0 } else { access.span.size };
            entry.set(Announcement {
                pc: access.caller.pc as u64,
                address: access.span.address as u64,
                size: size as u64,
            });
            self.announcement_count.set(self.announcement_count.get() + 1);
        }
    }

    pub(super) fn blame(&self, access: &Access, atomic: Atomic) {
        self.with_race(|race| {
            (race.blame.operation, race.blame.order) = (atomic.operation, atomic.order.base());
            race.blame.thread_pointer = platform::pthread_self() as u64;
            stack::capture(access.local, access.caller, &mut race.blame.stack);
        });
    }

    /// Logs the window's race with all that the thread did in it.
    pub(super) fn publish(&self, session: Session) {
        let (steps, announced) = (self.step_count.get(), self.announcement_count.get());
        self.with_race(|race| {
            (race.steps, race.announced) = (steps as u32, announced as u32);
            race.watcher.kind = race.watcher.kind | Kind::REORDERED;
            report::publish(
                session,
                race,
                [bytes_of(&self.steps[..steps]), bytes_of(&self.announcements[..announced])],
            );
        });
    }
}

fn bytes_of<T: Plain>(cells: &[Cell<T>]) -> &[u8] {
    // SAFETY: a cell has its value's layout, and nothing writes these while the owner is in the runtime.
    unsafe { core::slice::from_raw_parts(cells.as_ptr().cast(), size_of_val(cells)) }
}

/// Installs the step handler, unless the program has its own use for the signal.
fn owns_trap() -> bool {
    let (ours, mut current) = (SignalAction::exclusive(on_trap), SignalAction::DEFAULT);
    // SAFETY: valid actions and a valid signal, so errno stays. SeqCst: see `give_up_stepping`.
    unsafe {
        !TRAP_TAKEN_BY_PROGRAM.load(SeqCst)
            && platform::__real_sigaction(SIGTRAP, null(), &raw mut current) == 0
            && (current.handler == ours.handler
                || (current.handler == 0
                    && platform::__real_sigaction(SIGTRAP, &raw const ours, null_mut()) == 0))
    }
}

/// Hands `SIGTRAP` to the program, once the windows that are open have ended.
pub fn give_up_stepping() {
    // SeqCst: either a new window sees the flag, or this sees its claim.
    if !TRAP_TAKEN_BY_PROGRAM.swap(true, SeqCst) {
        let start = platform::now();
        while WINDOWS.iter().any(|window| window.state.load(SeqCst) != FREE)
            && platform::now() - start < 5_000_000_000
        {
            platform::sleep(100_000);
        }
    }
}

unsafe extern "C" fn on_trap(_: c_int, info: *const SignalInfo, context: *mut SignalContext) {
    // SAFETY: the kernel passes both.
    let (info, context) = unsafe { (&*info, &mut *context) };
    if !info.is_single_step() {
        // SAFETY: restores the default, which then ends the process as it would have without us.
        unsafe { platform::__real_sigaction(SIGTRAP, &SignalAction::DEFAULT, null_mut()) };
        return platform::raise(SIGTRAP);
    }
    let pc = context.pc();
    let Some(window) = thread::local().window.get() else { return context.stop_single_step() };
    if platform::is_runtime_code(pc) {
        return;
    }
    let limit = if window.hold.get().is_some() { MOST_STEPS } else { MOST_SAMPLED_STEPS };
    let count = window.step_count.get();
    if count >= limit
        || pc < platform::PAGE_BYTES
        // SAFETY: `pc` is about to run. One that cannot be read is left to fault in the program.
        || unsafe { platform::defeats_single_step(pc as *const u8) }
    {
        return abandon(thread::local(), context);
    }
    window.steps[count].set(Step { pc: pc as u64, registers: context.general_registers() });
    window.step_count.set(count + 1);
}

/// Closes the window of the code that a signal interrupted.
pub fn abandon(local: &Local, context: &mut SignalContext) {
    if let Some(window) = local.window.take() {
        context.stop_single_step();
        if let Some((_live, blocked)) = window.guards.take() {
            context.unblock_on_return(blocked);
        }
        window.free();
    }
}

/// Closes the thread's window, if it has one. Stepping must be paused.
pub fn close(local: &Local) {
    if let Some(window) = local.window.take() {
        let _guards = window.guards.take();
        window.free();
    }
}

#[inline(always)]
pub fn pause_stepping(local: &Local) {
    if local.window.get().is_some() {
        platform::single_step(false);
    }
}

#[inline(always)]
pub fn resume_stepping(local: &Local) {
    if local.window.get().is_some() {
        platform::single_step(true);
    }
}

pub fn is_any_held() -> bool {
    HELD.load(Relaxed) != 0
}

pub fn after_fork() {
    HELD.store(0, Relaxed);
    // The fork was a system call, so the one thread that is left has no window.
    for window in WINDOWS.iter().filter(|window| window.state.load(Acquire) != FREE) {
        window.offer.end();
        window.state.store(FREE, Relaxed);
    }
}

pub fn is_step_handler(handler: usize) -> bool {
    handler == SignalAction::exclusive(on_trap).handler
}
