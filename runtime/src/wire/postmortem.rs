//! Where a thread was when its process crashed or hung.

use super::plain::Plain;
use super::records::ThreadName;
use super::stack::Stack;

/// The tag of a record that holds a [`LastStack`].
pub const TAG: u32 = 16;
/// While [`Header::wants_stacks`](super::Header::wants_stacks) is set, a thread answers this signal,
/// `SIGABRT`, with its stack and lives on.
pub const REQUEST: i32 = 6;

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct LastStack {
    pub thread: u32,
    /// The signal that ends the process, or 0 in answer to a request.
    pub signal: u32,
    pub name: ThreadName,
    pub root_name: ThreadName,
    pub stack: Stack,
}

// SAFETY: integers and arrays of them, with no gaps.
unsafe impl Plain for LastStack {}
