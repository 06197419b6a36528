//! The records that the scheduler adds to the log.

use kcsan_abi::Order;

use crate::wire::kind::Operation;
use crate::wire::plain::Plain;
use crate::wire::records::ThreadName;
use crate::wire::stack::Stack;

/// The stack with which a site of the [`SiteTable`](super::SiteTable) first ran.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct SiteRecord {
    pub index: u32,
    pub key: u32,
    pub stack: Stack,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Action(pub u32);

impl Action {
    /// `other` is the `serial` of the store that it read, or 0.
    pub const ATOMIC: Self = Self(0);
    pub const FENCE: Self = Self(1);
    /// From here on, every thread sees every earlier store.
    pub const FLUSH: Self = Self(2);
    /// `other` is the new thread.
    pub const SPAWN: Self = Self(3);
    pub const EXIT: Self = Self(4);
    /// `other` is the thread that has ended.
    pub const JOIN: Self = Self(5);
    pub const LOCK: Self = Self(6);
    pub const UNLOCK: Self = Self(7);
    /// `other` is the number of threads that it woke.
    pub const WAKE: Self = Self(8);
    /// `detail` is a [`WaitKind`]. For a join, `other` is the thread.
    pub const WAIT: Self = Self(9);
    /// `detail` is a [`SwitchReason`], and `other` the thread that runs next.
    pub const SWITCH: Self = Self(10);
    /// The thread's wait has run out of time.
    pub const TIMEOUT: Self = Self(11);
    /// `found` nanoseconds pass before the thread's next step.
    pub const DELAY: Self = Self(12);
    /// Where a thread stands when the scheduler ends the process. The rest is as for `WAIT`.
    pub const STUCK: Self = Self(13);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct WaitKind(pub u32);

impl WaitKind {
    pub const NONE: Self = Self(0);
    pub const FUTEX: Self = Self(1);
    /// A lock, a semaphore or a one-time initialisation of libc's.
    pub const LOCK: Self = Self(2);
    pub const CONDITION: Self = Self(3);
    pub const BARRIER: Self = Self(4);
    pub const JOIN: Self = Self(5);
    pub const SLEEP: Self = Self(6);
    /// For a descriptor, a child, or memory that other processes share.
    pub const INPUT: Self = Self(7);
    pub const WATCHPOINT: Self = Self(8);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct SwitchReason(pub u32);

impl SwitchReason {
    pub const PREEMPTED: Self = Self(0);
    pub const BLOCKED: Self = Self(1);
    pub const ENDED: Self = Self(2);
    pub const SPUN: Self = Self(3);
    pub const YIELDED: Self = Self(4);
    pub const TIME_SLICE: Self = Self(5);
}

/// One thing that a thread did, from which the harness tells a failure's story.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Step {
    pub thread: u32,
    pub action: Action,
    pub other: u32,
    /// For `ATOMIC`: how many newer stores a load missed, or 1 for a spurious failure.
    pub detail: u32,
    /// For `ATOMIC`: its number in the memory model's order of execution.
    pub serial: u32,
    pub operation: Operation,
    pub order: Order,
    pub size: u32,
    pub address: u64,
    pub found: u64,
    pub written: u64,
    pub name: ThreadName,
    pub stack: Stack,
}

// SAFETY: integers and arrays of them; the sizes asserted below leave no room for padding.
unsafe impl Plain for Step {}
// SAFETY: likewise.
unsafe impl Plain for SiteRecord {}

const _: () = {
    assert!(size_of::<Step>() == 72 + size_of::<Stack>());
    assert!(size_of::<SiteRecord>() == 8 + size_of::<Stack>());
};
