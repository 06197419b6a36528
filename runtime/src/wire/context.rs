//! What a report tells besides the two accesses. None of it has a part in a proof.

use kcsan_abi::Order;

use super::kind::Operation;
use super::stack::{ShortStack, Stack};

/// An operation that acquired an address which its thread had not released again. The runtime cannot tell a
/// Rust lock from other atomics, so the harness goes by the stack.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Acquisition {
    pub address: u64,
    /// [`Operation::NONE`] for a POSIX lock.
    pub operation: Operation,
    pub unused: u32,
    pub stack: ShortStack,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Acquisitions {
    pub count: u32,
    /// Nonzero if none has been forgotten or left out.
    pub is_complete: u32,
    pub all: [Acquisition; 6],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Region(pub u32);

impl Region {
    pub const UNKNOWN: Self = Self(0);
    pub const HEAP: Self = Self(1);
    pub const STACK: Self = Self(2);
    pub const THREAD_LOCAL: Self = Self(3);
}

/// The memory that the accesses meet in.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Location {
    pub region: Region,
    /// The thread that allocated or owns it, or 0.
    pub thread: u32,
    /// Nonzero if libtest started that thread.
    pub runs_test: u64,
    /// The start of a block, the frame pointer of a local's function, or the runtime's own thread-local.
    pub base: u64,
    /// Of a block.
    pub size: u64,
    /// The allocation of a block, or one address in a local's function.
    pub stack: Stack,
}

/// As a [`Blame`](super::Blame), on another way from the one access to the other.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct OtherBlame {
    /// The operations of one way share this number, and follow each other.
    pub way: u32,
    pub operation: Operation,
    pub order: Order,
    pub lacks: Order,
    pub stack: ShortStack,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Context {
    pub location: Location,
    /// Those of the watcher, and of the partner.
    pub acquisitions: [Acquisitions; 2],
    pub other_blame_count: u64,
    /// The shortest ways come first, and among those the earliest.
    pub other_blame: [OtherBlame; 24],
}

/// Two conflicting accesses that `strict` takes for ordered, because of an atomic operation that is `Relaxed`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct RelaxedConflict(pub [Stack; 2]);

const _: () = {
    assert!(size_of::<Acquisitions>() == 8 + 6 * (16 + size_of::<ShortStack>()));
    assert!(size_of::<Location>() == 32 + size_of::<Stack>());
    assert!(size_of::<OtherBlame>() == 16 + size_of::<ShortStack>());
};
