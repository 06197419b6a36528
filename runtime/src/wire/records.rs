//! The records of a session's log. Each is a [`RecordHead`] and a body, padded to 8 bytes.

use kcsan_abi::Order;

use super::context::{Context, RelaxedConflict};
use super::kind::{Kind, Operation};
use super::plain::Plain;
use super::stack::Stack;

/// Values of [`RecordHead::tag`], which is written last. Until then it is 0.
pub mod tag {
    /// For each loaded file: its load bias and the length of its path as `u64`s, then the path.
    pub const MODULES: u32 = 1;
    /// A [`Race`](super::Race), then its [`Blame`](super::Blame)s.
    pub const RACE: u32 = 2;
    /// The same, while its watcher may still add the values that it saw.
    pub const PROVISIONAL_RACE: u32 = 3;
    pub const SUSPECT: u32 = 4;
    pub const ATOMIC_SITE: u32 = 5;
    pub const RELAXED_CONFLICT: u32 = 19;
    /// A [`SiteRecord`](crate::wire::schedule::SiteRecord).
    pub const SCHEDULING_SITE: u32 = 17;
    /// A [`Step`](crate::wire::schedule::Step).
    pub const STEP: u32 = 18;
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct RecordHead {
    pub tag: u32,
    pub body_bytes: u32,
    pub pid: u64,
}

/// The kernel's name of a thread: at most 15 bytes, ended by a zero.
pub type ThreadName = [u8; 16];

/// One access of a race.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Side {
    pub address: u64,
    pub size: u64,
    pub kind: Kind,
    /// A hash of the access's place and its nearest callers, the same in every run of a binary.
    pub site: u32,
    pub thread: u32,
    pub cpu: u32,
    pub interrupt: u32,
    /// Nonzero when the thread belongs to an in-test race, which collects the report itself.
    pub capture: u32,
    /// For the runtime: the thread's slot and epoch, or 0.
    pub stamp: u64,
    /// For the runtime: the frame pointer of a thread that is still at the access, or 0.
    pub frame: u64,
    pub name: ThreadName,
    /// The ancestor that the main thread started. Under libtest that is the test.
    pub root_name: ThreadName,
    pub stack: Stack,
    pub spawned_at: Stack,
}

/// An atomic operation whose ordering is too weak to order the accesses of a race.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Blame {
    pub operation: Operation,
    pub order: Order,
    /// [`Order::ACQUIRE`] or [`Order::RELEASE`].
    pub lacks: Order,
    /// As [`Side::site`].
    pub site: u32,
    pub stack: Stack,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Race {
    /// In a proof by order, the earlier access.
    pub watcher: Side,
    /// Has size 0 in a race of unknown origin.
    pub partner: Side,
    /// Equal unless the watcher saw a change.
    pub old_value: u64,
    pub new_value: u64,
    pub mask: u64,
    /// Nonzero if the clocks proved it, and not a watchpoint.
    pub is_by_order: u32,
    pub blame_count: u32,
    pub context: Context,
}

/// A place at which a test made an atomic operation or a fence.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct AtomicSite {
    /// As [`Side::site`].
    pub site: u32,
    /// [`Operation::NONE`] for a fence.
    pub operation: Operation,
    pub order: Order,
    /// Of a compare-exchange.
    pub failure_order: Order,
    pub root_name: ThreadName,
    pub stack: Stack,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct SuspectSide {
    pub pc: u64,
    pub site: u32,
    /// See [`Target::age`](super::Target::age).
    pub age: u32,
    pub root_name: ThreadName,
}

/// Two conflicting accesses that the clocks could not prove to be a race. A guess.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Suspect {
    pub first: SuspectSide,
    pub second: SuspectSide,
    pub page_offset: u32,
    pub gap_us: u32,
    /// Nonzero when a lock, an atomic or uninstrumented code ordered the two this time. Another schedule may not.
    pub ordered: u32,
    /// Nonzero when the two belong to different tests.
    pub across_tests: u32,
    /// Both write, one of them under a POSIX lock, and they hold none in common.
    pub lacks_lock: u32,
    pub unused: u32,
}

macro_rules! plain {
    ($($record:ty),*) => {$(
        // SAFETY: integers and arrays of them; the sizes asserted below leave no room for padding.
        unsafe impl Plain for $record {}
    )*};
}

plain!(RecordHead, Stack, Side, Blame, Race, AtomicSite, Suspect, RelaxedConflict);

const _: () = {
    assert!(size_of::<RecordHead>() == 16);
    assert!(size_of::<Side>() == 88 + 2 * size_of::<Stack>());
    assert!(size_of::<Blame>() == 16 + size_of::<Stack>());
    assert!(size_of::<Race>() == 2 * size_of::<Side>() + 32 + size_of::<Context>());
    assert!(size_of::<Suspect>() == 2 * 32 + 24);
    assert!(size_of::<AtomicSite>() == 32 + size_of::<Stack>());
};
