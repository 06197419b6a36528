//! What the process and each of its threads remember.

pub mod access;
pub mod excuse;
pub mod identity;
pub mod session;
pub mod stack;
pub mod thread;
