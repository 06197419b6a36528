//! libc's functions on buffers, as accesses by their caller to the bytes that they touch.
//!
//! A byte counts if the call changes it, or must look at it to get its result. Where only the result
//! tells how many did, the check follows the call.

mod bytes;
mod input;
mod output;
mod strings;
mod waits;
mod wrapper;

pub(super) use wrapper::{length, length_within};
