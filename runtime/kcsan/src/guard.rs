//! Regions in which the current thread's accesses are checked differently.

use core::future::{poll_fn, Future};
use core::marker::PhantomData;

use crate::runtime;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Region {
    Disabled,
    Atomic,
    FlatAtomic,
    Assertion(usize),
}

/// Ends a region when it is dropped, by unwinding too. It stays on the thread that made it:
///
/// ```compile_fail,E0277
/// let guard = kcsan::disable();
/// std::thread::spawn(move || drop(guard));
/// ```
#[derive(Debug)]
#[must_use = "the region ends when the guard is dropped"]
pub struct Guard<'a> {
    #[cfg(kcsan)]
    region: Region,
    on_this_thread: PhantomData<(&'a (), *const ())>,
}

impl Guard<'_> {
    #[inline(always)]
    pub(crate) fn ending(_region: Region) -> Self {
        Self {
            #[cfg(kcsan)]
            region: _region,
            on_this_thread: PhantomData,
        }
    }

    #[inline(always)]
    fn region(&self) -> Option<Region> {
        #[cfg(kcsan)]
        return Some(self.region);
        #[cfg(not(kcsan))]
        None
    }
}

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        match self.region() {
            Some(Region::Disabled) => runtime::enable(),
            Some(Region::Atomic) => runtime::end_atomic(),
            Some(Region::FlatAtomic) => runtime::end_flat_atomic(),
            Some(Region::Assertion(token)) => runtime::end_scoped(token),
            None => {}
        }
    }
}

/// Reports no race of this thread's accesses while the guard lives. Guards nest.
#[inline(always)]
pub fn disable() -> Guard<'static> {
    runtime::disable();
    Guard::ending(Region::Disabled)
}

/// Counts this thread's accesses as marked while the guard lives. Guards nest.
///
/// They then race only with plain accesses. A seqlock takes one around its write and one around each
/// attempt to read.
#[inline(always)]
pub fn atomic_region() -> Guard<'static> {
    runtime::begin_atomic();
    Guard::ending(Region::Atomic)
}

/// Like [`atomic_region`], but the first guard to be dropped ends all flat regions of the thread.
#[inline(always)]
pub fn flat_atomic_region() -> Guard<'static> {
    runtime::begin_flat_atomic();
    Guard::ending(Region::FlatAtomic)
}

/// Counts this thread's next `count` plain accesses as marked. 0 ends that early.
///
/// It suits a read section that may be left without notice. A debug build makes more accesses than
/// the source shows, so choose a generous count.
#[inline(always)]
pub fn atomic_next(count: u16) {
    runtime::atomic_next(count.into());
}

/// Evaluates an expression whose races are intended.
///
/// ```
/// static mut HITS: u64 = 0;
/// let roughly = kcsan::data_race!(unsafe { HITS });
/// assert_eq!(roughly, 0);
/// ```
#[macro_export]
macro_rules! data_race {
    ($expression:expr $(,)?) => {{
        let _guard = $crate::disable();
        $expression
    }};
}

#[doc(hidden)]
pub async fn __poll_disabled<F: Future>(future: F) -> F::Output {
    let mut future = core::pin::pin!(future);
    poll_fn(|context| data_race!(future.as_mut().poll(context))).await
}
