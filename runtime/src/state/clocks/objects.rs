//! The clock of each atomic variable and lock: what an acquire of it would get.

use core::cell::UnsafeCell;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::clock::{self, Clock};
use super::lock::{Lock, Version};
use crate::data::arena::Arena;
use crate::data::hash;
use crate::wire::{Operation, Order};

/// No atomic variable crosses a granule, so variables that overlap share a bucket.
const GRANULE: usize = 16;
const BUCKETS: usize = 1 << 18;

/// The last write to an atomic variable. It only serves to name an ordering that is too weak.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Write {
    pub slot: u32,
    /// 0 if there has been none.
    pub epoch: u32,
    /// The writer's epochs before this one were released with it.
    pub released: u32,
    pub site: u32,
    pub operation: Operation,
    pub order: Order,
}

/// It fills one cache line.
pub struct Object {
    /// A bucket is a tree, so that millions of atomics cost little more each than a few. The bits of an
    /// address choose the branches, so all objects of a granule lie on one path from the root.
    branches: [Option<&'static mut Object>; 2],
    address: usize,
    /// 0 if its variable has been freed, and another may take its place.
    size: u8,
    /// Some of what was released to it may be in the overflow clocks.
    is_partial: bool,
    width: u16,
    /// For the handle of a thread: the ordinal of the last thread to start with it.
    pub owner: u32,
    /// Holds `width` epochs.
    clock: Option<NonNull<u32>>,
    pub last_write: Write,
}

impl Object {
    pub fn epochs(&self) -> &[u32] {
        // SAFETY: memory of the arena that only this object points to, or no memory at all.
        unsafe { self.clock().as_ref() }
    }

    fn epochs_mut(&mut self) -> &mut [u32] {
        // SAFETY: as in `epochs`.
        unsafe { self.clock().as_mut() }
    }

    fn clock(&self) -> NonNull<[u32]> {
        NonNull::slice_from_raw_parts(self.clock.unwrap_or(NonNull::dangling()), self.width.into())
    }

    pub fn clear(&mut self) {
        self.epochs_mut().fill(0);
        self.last_write = Write::default();
    }

    pub fn vacate(&mut self) {
        self.clear();
        (self.size, self.owner) = (0, 0);
    }

    /// `None` if there is no memory for a clock that wide.
    #[inline(always)]
    pub fn join(&mut self, other: &Clock, memory: Memory<'_>) -> Option<()> {
        if self.epochs().len() < other.epochs().len() {
            self.widen(other.epochs().len().next_power_of_two().max(16), memory)?;
        }
        clock::join(self.epochs_mut(), other.epochs());
        Some(())
    }

    #[inline(never)]
    fn widen(&mut self, width: usize, memory: Memory<'_>) -> Option<()> {
        let wider = memory.take(width * size_of::<u32>())?.cast();
        // SAFETY: fresh zeroed memory of that size, which is never freed.
        clock::join(unsafe { NonNull::slice_from_raw_parts(wider, width).as_mut() }, self.epochs());
        (self.clock, self.width) = (Some(wider), width as u16);
        Some(())
    }

    /// `None` if its clock is not that wide.
    #[inline(always)]
    pub fn raise(&mut self, slot: usize, epoch: u32) -> Option<()> {
        self.epochs_mut().get_mut(slot).map(|entry| *entry = epoch.max(*entry))
    }
}

/// Memory for objects and their clocks, for as long as they have `taken` less than `limit` in all.
#[derive(Clone, Copy)]
pub struct Memory<'a> {
    pub arena: &'a Arena,
    /// Relaxed: a limit that may be passed a little.
    pub taken: &'a AtomicUsize,
    pub limit: usize,
}

impl Memory<'_> {
    fn take(self, bytes: usize) -> Option<NonNull<u8>> {
        let place = (self.taken.load(Relaxed) < self.limit).then(|| self.arena.take(bytes))??;
        self.taken.fetch_add(bytes, Relaxed);
        Some(place)
    }
}

struct Bucket {
    lock: Lock,
    first: UnsafeCell<Option<&'static mut Object>>,
}

/// Zeros are an empty table.
pub struct Objects {
    buckets: [Bucket; BUCKETS],
    /// Relaxed: the lock of a variable's bucket orders the write that overflowed before the read of it.
    pub(super) has_overflowed: AtomicBool,
}

/// Sole access to the objects at a range, until `unlock`.
pub struct Locked<'a> {
    lock: &'a Lock,
    has_overflowed: &'a AtomicBool,
    found: Version,
    first: &'a mut Option<&'static mut Object>,
    address: usize,
    size: usize,
}

impl Objects {
    /// Neighbours get neighbouring buckets, which keeps the touched part of the table small.
    #[inline(always)]
    fn bucket(&self, address: usize) -> &Bucket {
        let granule = address / GRANULE;
        &self.buckets[granule.wrapping_add(hash::short(granule / BUCKETS, BUCKETS.ilog2())) % BUCKETS]
    }

    #[inline(always)]
    pub fn version(&self, address: usize) -> Version {
        self.bucket(address).lock.version()
    }

    #[inline(always)]
    pub fn lock(&self, address: usize, size: usize) -> Option<Locked<'_>> {
        let Bucket { lock, first } = self.bucket(address);
        let found = lock.lock()?;
        // SAFETY: the lock is held.
        let first = unsafe { &mut *first.get() };
        Some(Locked { lock, has_overflowed: &self.has_overflowed, found, first, address, size })
    }
}

impl Locked<'_> {
    /// The bits that choose this granule's path through the bucket's tree.
    #[inline(always)]
    fn path(&self) -> usize {
        self.address / GRANULE / BUCKETS
    }

    /// Accesses of different sizes to the same bytes synchronise on every processor.
    #[inline(always)]
    pub fn each_overlapping(&mut self, mut visit: impl FnMut(&mut Object)) {
        let (mut path, mut next) = (self.path(), self.first.as_deref_mut());
        while let Some(object) = next {
            if (object.address.wrapping_sub(self.address) < self.size && object.size != 0)
                || self.address.wrapping_sub(object.address) < object.size as usize
            {
                visit(object);
            }
            (next, path) = (object.branches[path % 2].as_deref_mut(), path / 2);
        }
    }

    /// The first link on the range's path that is empty, or whose object `is_wanted`.
    #[inline(always)]
    fn find(&mut self, is_wanted: impl Fn(&Object) -> bool) -> Option<&mut Option<&'static mut Object>> {
        let (mut path, mut link) = (self.path(), &mut *self.first);
        while link.as_ref().is_some_and(|object| !is_wanted(object)) {
            (link, path) = (&mut link.as_mut()?.branches[path % 2], path / 2);
        }
        Some(link)
    }

    /// The object of exactly this range, if there is one.
    #[inline(always)]
    pub fn existing(&mut self) -> Option<&mut Object> {
        let range = (self.address, self.size as u8);
        self.find(|object| (object.address, object.size) == range)?.as_deref_mut()
    }

    /// The object of exactly this range, unless it is new and there is no memory for it.
    #[inline(always)]
    pub fn exact(&mut self, memory: Memory<'_>) -> Option<&mut Object> {
        match self.existing().map(NonNull::from) {
            // SAFETY: it is borrowed from `self`. The pointer only ends the borrow for the other arm.
            Some(mut object) => Some(unsafe { object.as_mut() }),
            None => self.insert(memory),
        }
    }

    #[inline(always)]
    fn insert(&mut self, memory: Memory<'_>) -> Option<&mut Object> {
        let identity = (self.address, self.size as u8, self.has_overflowed.load(Relaxed));
        let link = self.find(|object| object.size == 0)?;
        if link.is_none() {
            // SAFETY: fresh memory that is never freed. Zeros are integers and `None`s.
            *link = Some(unsafe { memory.take(size_of::<Object>())?.cast().as_mut() });
        }
        let object = link.as_deref_mut()?;
        (object.address, object.size, object.is_partial) = identity;
        Some(object)
    }

    /// Notes that a release to the range goes to the overflow clocks.
    pub fn overflow(&mut self) {
        if !self.has_overflowed.load(Relaxed) {
            self.has_overflowed.store(true, Relaxed);
        }
        self.each_overlapping(|object| object.is_partial = true);
    }

    /// Whether a release to the range may have gone there.
    #[inline(always)]
    pub fn may_have_overflowed(&mut self) -> bool {
        self.has_overflowed.load(Relaxed) && self.existing().is_none_or(|object| object.is_partial)
    }

    #[inline(always)]
    pub fn address(&self) -> usize {
        self.address
    }

    /// The version at which the lock was taken.
    #[inline(always)]
    pub fn version(&self) -> Version {
        self.found
    }

    #[inline(always)]
    pub fn unlock(self, changed: bool) -> Version {
        self.lock.unlock(self.found, changed)
    }
}
