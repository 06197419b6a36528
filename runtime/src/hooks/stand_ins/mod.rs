//! Library functions whose effect on order is known, though the linker does not wrap them.
//!
//! A call of one would count as uninstrumented code, so its address comes by here anyway.

mod cxx;
mod declare;
mod posix;

pub(super) use cxx::start;

/// What to call in place of `function`, if it need not count as uninstrumented code.
#[inline]
pub(super) fn find(function: usize) -> Option<usize> {
    let groups = [posix::ALL, cxx::ALL, &[cxx::QUIET], cxx::allocator()];
    let mut all = groups.into_iter().flatten().copied().flatten();
    all.find(|known| known.original as usize == function && function != 0).map(|known| known.ours as usize)
}
