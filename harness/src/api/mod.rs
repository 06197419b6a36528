//! What the library's users and the command line call.

#[cfg(feature = "insta")]
pub(crate) mod assertion;
pub(crate) mod contest;
pub(crate) mod control;
pub(crate) mod harness;
pub(crate) mod invocation;
pub(crate) mod nextest;
pub(crate) mod standalone;
pub(crate) mod workspace;
