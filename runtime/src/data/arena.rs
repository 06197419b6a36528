//! Zeroed memory that is handed out once and never taken back, up to a limit.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::platform;

/// Most processes need only a few pages of it. The later chunks are huge pages.
pub const FIRST_CHUNK_BYTES: usize = 1 << 20;
/// What one thread writes must not share a cache line with what others read.
const LINE_BYTES: usize = 64;

/// The bit of a chunk's address that says that it is a huge page.
const IS_HUGE: usize = 1;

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
    /// `memory` is `FIRST_CHUNK_BYTES` of zeros, aligned to a page, that only arenas use. No other thread is running.
    pub unsafe fn go_on_in(&self, memory: *mut u8) {
        self.chunk.store(memory.cast(), Relaxed);
    }

    /// The result is aligned to a cache line.
    pub fn take(&self, bytes: usize) -> Option<NonNull<u8>> {
        let bytes = bytes.next_multiple_of(LINE_BYTES);
        self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).ok()?;
        if bytes > FIRST_CHUNK_BYTES / 4 {
            return self.unless_refused(platform::map_private(bytes));
        }
        // Acquire: pairs with the exchange in `replace`, so that the chunk is mapped.
        let mut chunk = self.chunk.load(Acquire);
        loop {
            let memory = chunk.map_addr(|address| address & !IS_HUGE);
            // SAFETY: a chunk that has been published is never unmapped, and starts with its count.
            let start = unsafe { memory.as_ref() }.map(|taken| LINE_BYTES + taken.fetch_add(bytes, Relaxed));
            if let Some(start) = start.filter(|start| start + bytes <= bytes_of(chunk)) {
                // SAFETY: within the chunk.
                return NonNull::new(unsafe { memory.cast::<u8>().add(start) });
            }
            chunk = self.replace(chunk)?;
        }
    }

    /// Returns the chunk that follows the `full` one, which is null at first. Hundreds of threads may get here
    /// at once, so none touches its own before it has won.
    #[cold]
    fn replace(&self, full: *mut AtomicUsize) -> Option<*mut AtomicUsize> {
        let (memory, mark) = match full.is_null() {
            true => (platform::map_private(FIRST_CHUNK_BYTES), 0),
            false => (platform::map_huge_page(), IS_HUGE),
        };
        let memory = self.unless_refused(memory)?.as_ptr();
        let fresh = memory.map_addr(|address| address | mark).cast();
        // AcqRel: publishes our chunk, or takes the winner's.
        let Err(won) = self.chunk.compare_exchange(full, fresh, AcqRel, Acquire) else { return Some(fresh) };
        // SAFETY: no other thread has learned of it.
        unsafe { platform::unmap(memory.addr(), bytes_of(fresh)) };
        Some(won)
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

    /// Once the kernel has refused a mapping, the arena asks for no more.
    fn unless_refused(&self, mapping: Option<*mut u8>) -> Option<NonNull<u8>> {
        let mapping = mapping.and_then(NonNull::new);
        if mapping.is_none() {
            self.allow(0);
        }
        mapping
    }
}

fn bytes_of(chunk: *mut AtomicUsize) -> usize {
    if chunk.addr() & IS_HUGE == 0 { FIRST_CHUNK_BYTES } else { platform::HUGE_PAGE_BYTES }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_get_disjoint_zeros_across_chunks_until_the_allowance_ends() {
        const BLOCK_BYTES: usize = 1 << 16;
        const BLOCKS: usize = 200;
        let arena = Arena { chunk: AtomicPtr::default(), left: AtomicUsize::new(BLOCKS * BLOCK_BYTES) };
        let take_all = || {
            let blocks = core::iter::from_fn(|| arena.take(BLOCK_BYTES)).inspect(|start| {
                // SAFETY: the block is ours alone, which is what the test checks.
                let block = unsafe { core::slice::from_raw_parts_mut(start.as_ptr(), BLOCK_BYTES) };
                assert!(block.iter().all(|&byte| byte == 0));
                block.fill(1);
            });
            blocks.count()
        };
        let taken: usize = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(take_all)).map(|thread| thread.join().unwrap()).iter().sum()
        });
        assert_eq!(taken, BLOCKS);
    }
}
