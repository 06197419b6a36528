//! Finds the kernel object behind a descriptor, and remembers which objects are private to this process.
//!
//! The kernel is asked at every call, so it does not matter who has closed or duplicated a descriptor. An
//! object that the table has lost counts as unknown, which only adds order.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::clocks::{KernelObject, Reach};
use crate::data::hash::{self, SCATTER};
use crate::data::zeroed::Zeroed;
use crate::platform::{self, File, FileKind, FileStatus};

const CLOCK_BITS: u32 = 20;
const GENERATION_BITS: u32 = 12;
/// Nothing is private in this generation, which never ends.
const LAST_GENERATION: u32 = (1 << GENERATION_BITS) - 1;

/// Counts the times at which another process may have got our descriptors. SeqCst: it grows before that
/// process can act, and is read after the call that saw the action.
static GENERATION: AtomicU32 = AtomicU32::new(0);
/// Each entry packs a hash of an inode, the clock of its other end, and the generation that made it.
/// Relaxed: an entry stands alone.
// SAFETY: atomics.
static PRIVATE: Zeroed<[AtomicU64; 1 << 13]> = unsafe { Zeroed::new() };
/// TCP sockets whose other end may still appear in this process. Relaxed: the kernel confirms each entry.
// SAFETY: atomics.
static UNPAIRED: Zeroed<[AtomicU64; 1 << 10]> = unsafe { Zeroed::new() };

/// A descriptor, and what it stood for when a call began.
#[derive(Clone, Copy)]
pub struct Descriptor {
    file: File,
    status: Option<FileStatus>,
}

/// A hash of a device and an inode number.
#[derive(Clone, Copy)]
struct Inode(u64);

impl Inode {
    fn of(status: FileStatus) -> Self {
        let mixed = (status.device.wrapping_mul(SCATTER) ^ status.inode).wrapping_mul(SCATTER);
        Self((mixed ^ mixed >> 32).wrapping_mul(SCATTER))
    }

    fn clock(self) -> u32 {
        (self.0 >> (u64::BITS - CLOCK_BITS)) as u32
    }

    fn entry(self) -> &'static AtomicU64 {
        &PRIVATE[(self.0 >> 32) as usize % PRIVATE.len()]
    }

    fn entry_value(self, other_end: u32, generation: u32) -> u64 {
        self.0 << 32 | u64::from(other_end << GENERATION_BITS | generation)
    }

    /// The clock of the other end, if the object is private.
    fn private_end(self) -> Option<u32> {
        let (entry, generation) = (self.entry().load(Relaxed), generation());
        let other_end = entry as u32 >> GENERATION_BITS;
        (generation != LAST_GENERATION && entry == self.entry_value(other_end, generation))
            .then_some(other_end)
    }
}

pub fn generation() -> u32 {
    GENERATION.load(SeqCst)
}

/// The objects that exist now are private no longer, as when another process is about to get them.
pub fn expose_all() {
    _ = GENERATION.fetch_update(SeqCst, SeqCst, |old| (old < LAST_GENERATION).then_some(old + 1));
}

/// Makes a fork after which only one of the two processes goes on with the program.
pub fn without_exposing<R>(fork: impl FnOnce() -> R) -> R {
    let (before, result) = (generation(), fork());
    GENERATION.store(before, SeqCst);
    result
}

/// The object of a call that takes a path.
pub fn paths() -> KernelObject {
    let reach = if generation() == 0 { Reach::Named } else { Reach::Unknown };
    KernelObject { reach, ..KernelObject::UNKNOWN }
}

/// Notes a new object, of which these are the two ends. A file is both of its ends.
pub fn note_private(ends: [File; 2], generation: u32) {
    let [Some(first), Some(second)] = ends.map(|end| platform::status_of(end).map(Inode::of)) else { return };
    for (own, other) in [(first, second), (second, first)] {
        own.entry().store(own.entry_value(other.clock(), generation), Relaxed);
    }
}

/// Notes one end of a TCP connection. The connection is private once both ends have been noted.
pub fn note_connection(socket: File, is_accepted: bool, generation: u32) {
    let Some([local, remote]) = platform::internet_addresses(socket) else { return };
    let entry = &UNPAIRED[hash::short(usize::from(local.port() ^ remote.port()), UNPAIRED.len().ilog2())];
    let tag = |is_accepted: bool| 1 << 63 | u64::from(is_accepted) << 62 | u64::from(generation) << 32;
    let earlier = entry.swap(tag(is_accepted) | socket.0 as u64, Relaxed);
    let other = File(earlier as u32 as usize);
    if earlier >> 32 == tag(!is_accepted) >> 32
        && platform::internet_addresses(other) == Some([remote, local])
    {
        note_private([socket, other], generation);
    }
}

impl Descriptor {
    pub fn identify(file: File) -> Self {
        Self { file, status: platform::status_of(file) }
    }

    /// The object as things stand now, or `None` for a device such as /dev/null, which has no state.
    pub fn object(self) -> Option<KernelObject> {
        let Some(status) = self.status else { return Some(KernelObject::UNKNOWN) };
        let (inode, kind) = (Inode::of(status), platform::kind_of(status));
        let (reach, other_end) = match (kind, inode.private_end()) {
            (FileKind::StatelessDevice, _) => return None,
            (FileKind::Stored, _) if status.links != 0 => (paths().reach, inode.clock()),
            (_, Some(other_end)) => (Reach::Private, other_end),
            (_, None) => (Reach::Unknown, inode.clock()),
        };
        // Whoever reads our output does not signal by the pace at which it reads.
        let is_output = matches!(self.file.0, 1 | 2) && reach != Reach::Private;
        let has_backpressure = kind != FileKind::Stored && !is_output;
        Some(KernelObject { ends: Some([inode.clock(), other_end]), reach, has_backpressure })
    }
}
