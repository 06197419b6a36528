//! Library functions whose effect on order is known, though the linker does not wrap them.
//!
//! A call of one would count as uninstrumented code, so its address comes by here anyway.

mod cxx;
mod declare;
mod files;
mod libc_state;
mod posix;

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::data::hash;
use crate::data::zeroed::Zeroed;
use crate::detect::order;

/// A hash table from each function to its stand-in, never more than half full. Relaxed: start-up writes it.
// SAFETY: atomics.
static TABLE: Zeroed<[[AtomicUsize; 2]; 512]> = unsafe { Zeroed::new() };

/// The entry of `function`, or else the empty one in which it would go.
#[inline]
fn entry(function: usize) -> Option<&'static [AtomicUsize; 2]> {
    let first = hash::short(function, TABLE.len().ilog2());
    let mut entries = (first..first + TABLE.len()).map(|index| &TABLE[index % TABLE.len()]);
    entries.find(|[original, _]| [0, function].contains(&original.load(Relaxed)))
}

pub(super) fn start() {
    if !order::is_on() {
        return;
    }
    let groups = [posix::ALL, files::ALL, libc_state::ALL, cxx::ALL, &[cxx::QUIET], cxx::allocator()];
    for known in groups.into_iter().flatten().copied().flatten() {
        // The compiler takes the address of a function for nonzero, but that of a weak symbol may be 0.
        let function = core::hint::black_box(known.original as usize);
        if let Some([original, ours]) = entry(function).filter(|_| function != 0) {
            ours.store(known.ours as usize, Relaxed);
            original.store(function, Relaxed);
        }
    }
}

/// What to call in place of `function`, if it need not count as uninstrumented code.
#[inline]
pub(super) fn find(function: usize) -> Option<usize> {
    entry(function).map(|[_, ours]| ours.load(Relaxed)).filter(|&ours| ours != 0)
}
