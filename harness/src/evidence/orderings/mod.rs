//! Finds the atomic operations in what was built, so that those which no test reaches can be named.

mod half;
mod in_c;
mod in_mir;

pub(crate) use self::half::{Half, Place, halves};
pub(crate) use self::in_c::in_c;
pub(crate) use self::in_mir::in_mir;
