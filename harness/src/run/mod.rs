//! One run of one program: its process, its session, and what it logged.

mod affinity;
pub(crate) mod emulation;
pub(crate) mod events;
mod hang;
pub(crate) mod libtest;
mod load;
mod names;
mod process;
mod session;
mod tally;
mod trial;

pub(crate) use self::load::CORE;
pub(crate) use self::process::{Launch, Supervision};
pub(crate) use self::session::Session;
pub(crate) use self::tally::Ended;
pub(crate) use self::trial::{Finished, Trial};
