//! Zeroed memory that is handed out once and never taken back, up to a limit.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::platform;

pub const CHUNK_BYTES: usize = 1 << 20;
/// What one thread writes must not share a cache line with what others read.
const LINE_BYTES: usize = 64;

/// A zeroed arena is valid and has no memory to give. The counts only share out space, so they are `Relaxed`.
pub struct Arena {
    /// The present chunk, which starts with the number of its bytes that are taken.
    chunk: AtomicPtr<AtomicUsize>,
    left: AtomicUsize,
}

impl Arena {
    pub fn allow(&self, bytes: usize) {
        self.left.store(bytes, Relaxed);
    }

    /// # Safety
    /// `chunk` is `CHUNK_BYTES` of zeros, aligned to a page, that only arenas use. No other thread is running.
    pub unsafe fn go_on_in(&self, chunk: *mut u8) {
        self.chunk.store(chunk.cast(), Relaxed);
    }

    /// The result is aligned to a cache line.
    pub fn take(&self, bytes: usize) -> Option<NonNull<u8>> {
        let bytes = bytes.next_multiple_of(LINE_BYTES);
        self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).ok()?;
        if bytes > CHUNK_BYTES / 4 {
            return self.map(bytes);
        }
        // Acquire: pairs with the exchange below, so that the chunk is mapped.
        let mut chunk = self.chunk.load(Acquire);
        loop {
            // SAFETY: a chunk is never unmapped, and starts with its count.
            let start = unsafe { chunk.as_ref() }.map(|taken| LINE_BYTES + taken.fetch_add(bytes, Relaxed));
            if let Some(start) = start.filter(|start| start + bytes <= CHUNK_BYTES) {
                // SAFETY: within the chunk.
                return NonNull::new(unsafe { chunk.cast::<u8>().add(start) });
            }
            let fresh = self.map(CHUNK_BYTES)?.as_ptr().cast();
            // AcqRel: publishes our chunk, or takes the winner's. A loser's is never touched.
            chunk =
                self.chunk.compare_exchange(chunk, fresh, AcqRel, Acquire).map_or_else(|won| won, |_| fresh);
        }
    }

    /// # Safety
    /// Zero bytes are a valid `T`, whose alignment is at most 64.
    pub unsafe fn make<T>(&self) -> Option<&'static mut T> {
        // SAFETY: by the contract. The caller owns the memory, and it is never freed.
        self.take(size_of::<T>()).map(|place| unsafe { place.cast().as_mut() })
    }

    /// What `place` points to, made first if it is null.
    ///
    /// # Safety
    /// As for `make`. Only this function writes `place`.
    pub unsafe fn get_or_make<T>(&self, place: &AtomicPtr<T>) -> Option<&'static T> {
        // SAFETY: by the contract. AcqRel and Acquire: whoever finds the pointer finds it mapped.
        unsafe {
            if let Some(found) = place.load(Acquire).as_ref() {
                return Some(found);
            }
            let fresh: *mut T = self.make::<T>()?;
            place
                .compare_exchange(core::ptr::null_mut(), fresh, AcqRel, Acquire)
                .map_or_else(|won| won, |_| fresh)
                .as_ref()
        }
    }

    fn map(&self, bytes: usize) -> Option<NonNull<u8>> {
        let mapping = platform::map_private(bytes).and_then(NonNull::new);
        if mapping.is_none() {
            self.allow(0);
        }
        mapping
    }
}
