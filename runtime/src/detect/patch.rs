//! Removes the cost of hook calls while no watchpoint can be set.
//!
//! A busy program spends its stall budget in a small share of its time. So time is cut into active periods,
//! in which every hook runs and the budget is spent, and idle periods, in which no watchpoint exists and hot
//! calls are switched off. As many watchpoints are set as without it, and each is checked by every access. A
//! timer thread ends the idle periods, since no hook may be left to do it. It starts only in a program that
//! has threads already and more samples than it can afford.
//!
//! `LIST_LOCK` orders the list. Everything else is a count whose stale value costs a sample at worst,
//! so it is `Relaxed`.

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};

use crate::data::zeroed::Zeroed;
use crate::platform::{self, CallSite, SignalsBlocked};
use crate::state::access::Access;
use crate::state::session::{self, Session};
use crate::state::thread_info;
use crate::wire::{Kind, flag};

const ACTIVE_NS: u64 = 3_000_000;
/// A program that ends sooner is never patched.
const WARM_UP_NS: u64 = 10_000_000;
/// An idle period begins once this many samples of an active period were over the budget.
const SURPLUS_TO_IDLE: u32 = 16;
const IDLE: u32 = 1 << 31;

/// `IDLE`, and the number of [`Live`] guards.
static STATE: AtomicU32 = AtomicU32::new(0);
static SURPLUS: AtomicU32 = AtomicU32::new(0);
static TIMER_STARTED: AtomicBool = AtomicBool::new(false);
static LIST_LOCK: AtomicBool = AtomicBool::new(false);
// SAFETY: zeros are an empty list, and `LIST_LOCK` guards it.
static LIST: Zeroed<UnsafeCell<List>> = unsafe { Zeroed::new() };

struct List {
    text: core::ops::Range<usize>,
    length: usize,
    sites: [CallSite; 1 << 15],
}

impl List {
    fn switch(&self, calls: bool) {
        // SAFETY: a site is listed only once the text is writable, and only if its hook is a mere check.
        self.sites.iter().take(self.length).for_each(|site| unsafe { site.switch(calls) });
    }

    fn wake(&mut self) {
        if is_idle() {
            self.switch(true);
            STATE.fetch_and(!IDLE, Relaxed);
        }
    }
}

/// Gives up after `tries`, as the holder may be the code that this thread's signal handler interrupted.
fn with_list(tries: u32, work: impl FnOnce(&mut List)) -> bool {
    for attempt in 0..tries {
        if attempt > 0 {
            platform::sleep(20_000);
        }
        if !LIST_LOCK.swap(true, Acquire) {
            // SAFETY: the lock is held.
            work(unsafe { &mut *LIST.get() });
            LIST_LOCK.store(false, Release);
            return true;
        }
    }
    false
}

#[inline]
pub fn is_idle() -> bool {
    STATE.load(Relaxed) & IDLE != 0
}

/// No idle period begins while this guard exists.
pub struct Live(());

impl Live {
    pub fn if_not_idle() -> Option<Self> {
        let is_idle = STATE.fetch_add(1, Relaxed) & IDLE != 0;
        Some(Self(())).filter(|_| !is_idle)
    }

    /// Ends an idle period early.
    pub fn now() -> Self {
        if STATE.fetch_add(1, Relaxed) & IDLE != 0 {
            with_list(1000, List::wake);
        }
        Self(())
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        // A fork resets the count under the guards of the thread that forked.
        _ = STATE.fetch_update(Relaxed, Relaxed, |state| (state & !IDLE != 0).then(|| state - 1));
    }
}

/// Switches off the call that made `access`, for this idle period and all later ones.
pub fn retire(access: &Access) {
    if access.is(Kind::REMOVABLE) && !access.is_ignored() {
        with_list(1, |list| {
            let site = CallSite::before(access.caller.pc, &list.text).filter(|_| is_idle());
            if let (Some(site), Some(entry)) = (site, list.sites.get_mut(list.length)) {
                *entry = site;
                list.length += 1;
                // SAFETY: an idle period begins only once the text is writable, and the hook is a mere check.
                unsafe { site.switch(false) };
            }
        });
    }
}

/// Notes a sample that was due and not taken.
pub fn note_surplus(session: Session, now: u64) {
    if SURPLUS.load(Relaxed) < SURPLUS_TO_IDLE {
        SURPLUS.fetch_add(1, Relaxed);
        return;
    }
    let wanted = CallSite::CAN_SWITCH
        && session.has(flag::PATCH_CALLS)
        && (1..50).contains(&session.settings.stall_budget_percent);
    let ripe = now > session::started_at() + WARM_UP_NS && !TIMER_STARTED.load(Relaxed);
    if wanted && ripe && thread_info::is_multithreaded() && !TIMER_STARTED.swap(true, Relaxed) {
        let text = platform::own_text();
        // Where policy forbids writable code, the calls simply stay.
        if platform::make_code_writable(&text) && with_list(1, |list| list.text = text) {
            let _inherited = SignalsBlocked::new();
            platform::spawn_bare_thread(keep_time);
        }
    }
}

extern "C" fn keep_time() -> ! {
    platform::name_thread(crate::wire::OWN_THREAD);
    // Active periods are twice as long as the stalls in them, so that partners run.
    let percent = Session::get().map_or(1, |session| session.settings.stall_budget_percent.max(1));
    let idle = ACTIVE_NS * 50 / u64::from(percent) - ACTIVE_NS;
    loop {
        let mut began = false;
        if SURPLUS.load(Relaxed) >= SURPLUS_TO_IDLE {
            with_list(1, |list| {
                began = STATE.compare_exchange(0, IDLE, Relaxed, Relaxed).is_ok();
                if began {
                    list.switch(false);
                }
            });
            if !began {
                platform::sleep(ACTIVE_NS / 10);
                continue;
            }
            platform::sleep(idle);
            with_list(u32::MAX, List::wake);
        }
        SURPLUS.store(0, Relaxed);
        platform::sleep(ACTIVE_NS);
    }
}

pub fn after_fork() {
    LIST_LOCK.store(false, Relaxed);
    with_list(1, List::wake);
    STATE.store(0, Relaxed);
    TIMER_STARTED.store(false, Relaxed);
}
