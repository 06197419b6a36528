//! The records of a session's log. Each is a [`RecordHead`] and a body, padded to 8 bytes.

use super::{Kind, Operation, Order, Plain};

/// Values of [`RecordHead::tag`], which is written last. Until then it is 0.
pub mod tag {
    /// For each loaded file: its load bias and the length of its path as `u64`s, then the path.
    pub const MODULES: u32 = 1;
    /// A [`Race`](super::Race), then `steps` [`Step`](super::Step)s, then `announced`
    /// [`Announcement`](super::Announcement)s.
    pub const RACE: u32 = 2;
    /// The same, while its watcher may still add the values that it saw.
    pub const PROVISIONAL_RACE: u32 = 3;
    pub const SUSPECT: u32 = 4;
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct RecordHead {
    pub tag: u32,
    pub body_bytes: u32,
    pub pid: u64,
}

/// Return addresses, innermost first. A zero ends them.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Stack(pub [u64; 48]);

impl Stack {
    pub fn addresses(&self) -> impl Iterator<Item = u64> {
        self.0.into_iter().take_while(|&address| address != 0)
    }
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
    pub name: ThreadName,
    /// The ancestor that the main thread started. Under libtest that is the test.
    pub root_name: ThreadName,
    pub stack: Stack,
    pub spawned_at: Stack,
}

/// The atomic operation that let a reordered access through.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Blame {
    pub operation: Operation,
    pub order: Order,
    /// A weak-memory [`mode`](super::mode), or 0 for no blame.
    pub mode: u64,
    /// The base of the stepped thread's local storage.
    pub thread_pointer: u64,
    pub stack: Stack,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Race {
    pub watcher: Side,
    /// Has size 0 in a race of unknown origin.
    pub partner: Side,
    /// Equal unless the watcher saw a change.
    pub old_value: u64,
    pub new_value: u64,
    pub mask: u64,
    pub blame: Blame,
    pub steps: u32,
    pub announced: u32,
}

/// One instruction of a weak-memory window, before it ran.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Step {
    pub pc: u64,
    /// In the processor's numbering: rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8 to r15.
    pub registers: [u64; 16],
}

/// A plain access that a hook told of during a weak-memory window.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Announcement {
    pub pc: u64,
    pub address: u64,
    /// 0 for a hook that vouches for no memory, such as an atomic operation's.
    pub size: u64,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct SuspectSide {
    pub pc: u64,
    pub site: u32,
    pub occurrence: u32,
    pub root_name: ThreadName,
}

/// Two conflicting accesses that scouting saw. A guess.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Suspect {
    pub first: SuspectSide,
    pub second: SuspectSide,
    pub page_offset: u32,
    pub gap_us: u32,
    /// Nonzero when a lock or an atomic ordered the two this time. Another schedule may not.
    pub ordered: u32,
    /// Nonzero when the two belong to different tests.
    pub across_tests: u32,
    /// The sites of the write that did not release and the read that did not acquire, or 0.
    pub relaxed_write: u32,
    pub relaxed_read: u32,
    /// See [`Target::via_distance`](super::Target::via_distance).
    pub via_distance: u32,
    pub unused: u32,
}

macro_rules! plain {
    ($($record:ty),*) => {$(
        // SAFETY: integers and arrays of them; the sizes asserted below leave no room for padding.
        unsafe impl Plain for $record {}
    )*};
}

plain!(RecordHead, Stack, Side, Blame, Race, Step, Announcement, Suspect);

const _: () = {
    assert!(size_of::<RecordHead>() == 16);
    assert!(size_of::<Side>() == 72 + 2 * size_of::<Stack>());
    assert!(size_of::<Blame>() == 24 + size_of::<Stack>());
    assert!(size_of::<Race>() == 2 * size_of::<Side>() + size_of::<Blame>() + 32);
    assert!(size_of::<Suspect>() == 2 * 32 + 32);
};
