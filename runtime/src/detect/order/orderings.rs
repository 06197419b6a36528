//! Tells the harness which atomic operations the tests reach.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use super::mode;
use super::occurrences::{self, Class};
use crate::state::access::{Access, Atomic};
use crate::state::stack;
use crate::state::thread_state::ThreadState;
use crate::wire::{AtomicSite, Order, Plain, flag, tag};

/// Enough to tell whether a test's own crate has weak orderings, which `strict` does not check.
const MOST_WEAK_SITES: u32 = 128;
const MOST_SEEN_BY_A_THREAD: u32 = 2000;

/// Relaxed: a limit that may be passed a little.
static LOGGED: AtomicU32 = AtomicU32::new(0);

#[inline(always)]
pub fn note(access: &Access, state: &ThreadState, atomic: Atomic, failure_order: Order) {
    let (session, orders) = (access.session, [atomic.order.base(), failure_order.base()]);
    let is_wanted = match session.plan.lists_orderings {
        0 => {
            orders[0] != Order::SEQ_CST
                && !session.has(flag::WEAK_MEMORY)
                && session.plan.scheduling == 0
                && state.orderings_seen.get() < MOST_SEEN_BY_A_THREAD
                && LOGGED.load(Relaxed) < MOST_WEAK_SITES
        }
        _ => orders != [Order::RELAXED; 2],
    };
    if is_wanted && !atomic.order.is_chosen_by_std() {
        state.orderings_seen.set(state.orderings_seen.get().saturating_add(1));
        log(access, atomic, orders);
    }
}

#[inline(never)]
fn log(access: &Access, atomic: Atomic, [order, failure_order]: [Order; 2]) {
    let Access { session, local, caller, .. } = *access;
    let lists = session.plan.lists_orderings != 0;
    if !(lists || mode::is_tested_code(local)) {
        return;
    }
    // One place may be passed different orderings.
    let variant = order.0 << 3 | failure_order.0;
    let site = stack::site_key(local, caller);
    let test = local.info.get().filter(|_| lists).map_or(0, |info| info.root.get());
    if occurrences::count(Class::AtomicSite, site, test << 6 | variant) == 0 {
        let (operation, root_name) = (atomic.operation, local.root_name());
        let mut record = AtomicSite { site, operation, order, failure_order, root_name, ..Plain::zeroed() };
        stack::capture(local, caller, &mut record.stack);
        LOGGED.fetch_add(1, Relaxed);
        session.append(tag::ATOMIC_SITE, &[record.as_bytes()]);
    }
}
