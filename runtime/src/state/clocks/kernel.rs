//! Which clocks a system call releases and acquires.
//!
//! A call orders its caller after another call only if its result can show that the other was made. Each
//! pipe, socket and file has a clock, which is enough for an object that no other process can reach. Any other
//! object may have been changed from outside, in answer to anything that is visible there, so its calls acquire
//! a shared clock too.

use super::keys;

/// Who else can use a kernel object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// This process made it, and has not let another process have it.
    Private,
    /// It is a file or a path, and no object that was private has left the process.
    Named,
    Unknown,
}

/// What a call does to its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// It only looks, as `stat`, `poll` and `pread` do.
    Inspect,
    /// It adds data. Success tells the caller nothing, unless the write may have had to wait for room.
    Write,
    /// It changes the object and learns of its state, as `read` and `flock` do.
    Change,
    Close,
}

/// The object of a call.
#[derive(Clone, Copy, Debug)]
pub struct KernelObject {
    /// The numbers of its own clock, and of that of a socket's other end. `None` for a path.
    pub ends: Option<[u32; 2]>,
    pub reach: Reach,
    /// A write to it may wait for a reader.
    pub has_backpressure: bool,
}

impl KernelObject {
    pub const UNKNOWN: Self = Self { ends: None, reach: Reach::Unknown, has_backpressure: true };

    /// The clocks to release before the call. They do not depend on the other end, which may be unknown yet.
    pub fn released_by(self, usage: Use) -> impl Iterator<Item = usize> {
        let own = self.ends.map(|[own, _]| keys::kernel_object(own));
        // /proc lists the open descriptors.
        let is_visible = self.reach != Reach::Private || usage == Use::Close;
        let clocks = [own, is_visible.then_some(keys::VISIBLE_CALLS), Some(keys::ALL_CALLS)];
        clocks.into_iter().flatten().filter(move |_| usage != Use::Inspect)
    }

    /// The clocks to acquire after the call. A call that fails counts as `Inspect`.
    pub fn acquired_by(self, usage: Use) -> impl Iterator<Item = usize> {
        let shared = match self.reach {
            Reach::Private => None,
            Reach::Named => Some(keys::VISIBLE_CALLS),
            Reach::Unknown => Some(keys::ALL_CALLS),
        };
        let learns = usage != Use::Close && (usage != Use::Write || self.has_backpressure);
        self.ends.into_iter().flatten().map(keys::kernel_object).chain(shared).filter(move |_| learns)
    }
}
