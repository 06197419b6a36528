//! Walks frame pointers, which the build turns on and the prebuilt std keeps. That takes no lock and
//! little stack, so it is safe in a signal handler and on a coroutine.

use crate::platform::{self, Caller};
use crate::state::thread::Local;
use crate::wire::Stack;

/// Enough to get from `ptr::write` through a few accessors to the code that means the access.
const CONTEXT_FRAMES: usize = 6;

/// The return addresses above `frame`, for as long as `is_safe` vouches for a frame.
#[inline(always)]
fn callers(mut frame: usize, is_safe: impl Fn(usize) -> bool) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        if !frame.is_multiple_of(8) || !is_safe(frame) {
            return None;
        }
        // SAFETY: vouched for. Code without frame pointers yields nonsense here, but no fault.
        let [next, pc] = unsafe { (frame as *const [usize; 2]).read_volatile() };
        frame = if next == frame { 0 } else { next };
        Some(pc)
    })
}

/// A test for frames in the live part of the thread's own stack. It fails all on any other stack.
#[inline(always)]
fn on_own_stack(local: &Local) -> impl Fn(usize) -> bool {
    let (here, top) = (platform::stack_pointer(), local.stack_top.get());
    let live_bytes = if local.is_on_stack(here) { (top - here).saturating_sub(15) } else { 0 };
    move |frame| frame.wrapping_sub(here) < live_bytes
}

pub fn capture(local: &Local, caller: Caller, stack: &mut Stack) {
    let own = on_own_stack(local);
    let is_safe = |frame| own(frame) || (platform::is_readable(frame) && platform::is_readable(frame + 8));
    let mut addresses = core::iter::once(caller.pc).chain(callers(caller.frame, is_safe)).fuse();
    stack.0.iter_mut().for_each(|entry| *entry = addresses.next().unwrap_or(0) as u64);
}

/// Names an access by its place and its nearest callers. It is never 0.
///
/// Only offsets within pages count, and those are the same wherever a file is loaded.
#[inline]
pub fn site_key(local: &Local, caller: Caller) -> u32 {
    let mix = |hash: u64, pc: usize| hash.rotate_left(9) ^ (pc % platform::PAGE_BYTES) as u64;
    let hash = callers(caller.frame, on_own_stack(local)).take(CONTEXT_FRAMES).fold(mix(1, caller.pc), mix);
    ((hash ^ hash >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32 | 1
}
