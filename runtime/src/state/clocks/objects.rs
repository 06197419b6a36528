//! The clock of each atomic variable and lock: what an acquire of it would get.

use core::cell::UnsafeCell;
use core::ptr::NonNull;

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
    size: u16,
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

    /// `None` if there is no memory for a clock that wide.
    #[inline(always)]
    pub fn join(&mut self, other: &Clock, arena: &Arena) -> Option<()> {
        if self.epochs().len() < other.epochs().len() {
            let width = other.epochs().len().next_power_of_two().max(16);
            let wider = arena.take(width * size_of::<u32>())?.cast();
            // SAFETY: fresh zeroed memory of that size, which is never freed.
            clock::join(unsafe { NonNull::slice_from_raw_parts(wider, width).as_mut() }, self.epochs());
            (self.clock, self.width) = (Some(wider), width as u16);
        }
        clock::join(self.epochs_mut(), other.epochs());
        Some(())
    }
}

struct Bucket {
    lock: Lock,
    first: UnsafeCell<Option<&'static mut Object>>,
}

/// Zeros are an empty table.
pub struct Objects([Bucket; BUCKETS]);

/// Sole access to the objects at a range, until `unlock`.
pub struct Locked<'a> {
    lock: &'a Lock,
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
        &self.0[granule.wrapping_add(hash::short(granule / BUCKETS, BUCKETS.ilog2())) % BUCKETS]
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
        Some(Locked { lock, found, first: unsafe { &mut *first.get() }, address, size })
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
            if object.address.wrapping_sub(self.address) < self.size
                || self.address.wrapping_sub(object.address) < object.size as usize
            {
                visit(object);
            }
            (next, path) = (object.branches[path % 2].as_deref_mut(), path / 2);
        }
    }

    /// The object of exactly this range, unless it is new and there is no memory for it.
    #[inline(always)]
    pub fn exact(&mut self, arena: &Arena) -> Option<&mut Object> {
        let (address, size) = (self.address, self.size as u16);
        let (mut path, mut link) = (self.path(), &mut *self.first);
        while link.as_ref().is_some_and(|object| (object.address, object.size) != (address, size)) {
            (link, path) = (&mut link.as_mut()?.branches[path % 2], path / 2);
        }
        if link.is_none() {
            // SAFETY: zeros are integers and `None`s.
            let object = unsafe { arena.make::<Object>() }?;
            (object.address, object.size) = (address, size);
            *link = Some(object);
        }
        link.as_deref_mut()
    }

    #[inline(always)]
    pub fn unlock(self, changed: bool) -> Version {
        self.lock.unlock(self.found, changed)
    }
}
