//! Walks frame pointers, which the build turns on and the prebuilt std keeps. That takes no lock and
//! little stack, so it is safe in a signal handler and on a coroutine.

use super::thread::Local;
use crate::data::hash::SCATTER;
use crate::platform::{self, Caller};
use crate::wire::{SITE_PLACES, Stack};

/// Enough to get from `ptr::write` through a few accessors to the code that means the access.
const CONTEXT_FRAMES: usize = 6;

/// # Safety
/// Two words at `frame` can be read.
#[inline(always)]
pub unsafe fn return_address(frame: usize) -> usize {
    // SAFETY: by the contract.
    platform::code_address(unsafe { (frame as *const usize).add(1).read_volatile() })
}

/// Each frame from `frame` outwards with its return address, for as long as `is_safe` accepts the frame.
#[inline(always)]
pub fn frames(mut frame: usize, is_safe: impl Fn(usize) -> bool) -> impl Iterator<Item = (usize, usize)> {
    core::iter::from_fn(move || {
        if !frame.is_multiple_of(8) || !is_safe(frame) {
            return None;
        }
        // SAFETY: `is_safe` has accepted the frame. Code without frame pointers yields nonsense here, but no
        // fault.
        let (next, pc) = unsafe { ((frame as *const usize).read_volatile(), return_address(frame)) };
        // A caller's frame lies lower only if it is on another stack. A small step down means a corrupt
        // chain.
        let is_sane = next > frame || frame - next > 1 << 12;
        Some((core::mem::replace(&mut frame, if is_sane { next } else { 0 }), pc))
    })
}

/// A test for frames in the live part of the thread's own stack. It rejects every frame while the thread runs
/// on another stack.
#[inline(always)]
pub fn on_own_stack(local: &Local) -> impl Fn(usize) -> bool {
    let (here, top) = (platform::stack_pointer(), local.stack_top.get());
    let live_bytes = if local.is_on_stack(here) { (top - here).saturating_sub(15) } else { 0 };
    move |frame| frame.wrapping_sub(here) < live_bytes
}

/// Where the calling function returns to, or 0.
#[inline(always)]
pub fn outer_return_address(local: &Local, caller: Caller) -> usize {
    // SAFETY: the frame is in the live part of the thread's stack.
    if on_own_stack(local)(caller.frame) { unsafe { return_address(caller.frame & !7) } } else { 0 }
}

pub fn fill(stack: &mut [u64], addresses: impl Iterator<Item = usize>) {
    let mut addresses = addresses.fuse();
    stack.iter_mut().for_each(|entry| *entry = addresses.next().unwrap_or(0) as u64);
}

pub fn capture(local: &Local, caller: Caller, stack: &mut Stack) {
    let own = on_own_stack(local);
    let is_safe = |frame| own(frame) || (platform::is_readable(frame) && platform::is_readable(frame + 8));
    fill(&mut stack.0, core::iter::once(caller.pc).chain(frames(caller.frame, is_safe).map(|(_, pc)| pc)));
}

/// Names an access by its place and its nearest callers. It is never 0.
#[inline]
pub fn site_key(local: &Local, caller: Caller) -> u32 {
    key_of(caller.pc, frames(caller.frame, on_own_stack(local)).map(|(_, pc)| pc))
}

/// Only offsets within pages count, and those are the same wherever a file is loaded. The low bits are
/// the place's own, so that most accesses can be ruled out with no walk.
#[inline(always)]
pub fn key_of(pc: usize, callers: impl Iterator<Item = usize>) -> u32 {
    let mix = |hash: u64, pc: usize| hash.rotate_left(9) ^ (pc % SITE_PLACES) as u64;
    let hash = callers.take(CONTEXT_FRAMES).fold(1, mix);
    let context = ((hash ^ hash >> 31).wrapping_mul(SCATTER) >> 32) as u32 | 1;
    context.wrapping_mul(SITE_PLACES as u32) | (pc % SITE_PLACES) as u32
}
