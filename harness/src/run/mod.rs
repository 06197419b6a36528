//! One run of one program: its process, its session, and what it logged.

mod affinity;
pub(crate) mod events;
pub(crate) mod libtest;
mod process;
mod session;

pub(crate) use self::process::{Ending, Launch, Supervision};
pub(crate) use self::session::Session;
