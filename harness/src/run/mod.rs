//! Runs programs: their processes, their sessions, what they log, and their share of the processors.

mod affinity;
pub(crate) mod emulation;
pub(crate) mod events;
mod fork_server;
mod group;
mod hang;
pub(crate) mod libtest;
mod load;
mod names;
mod parallel;
mod process;
mod processors;
mod session;
mod tracker;
mod trial;

pub(crate) use self::fork_server::{End, Execution, ForkServer, Limits, run_in_debugger};
pub(crate) use self::load::CORE;
pub(crate) use self::parallel::{in_parallel, lock};
pub(crate) use self::process::{Launch, Supervision};
pub(crate) use self::processors::{Need, Permit, Processors, cores};
pub(crate) use self::session::Session;
pub(crate) use self::tracker::Ended;
pub(crate) use self::trial::{Extension, Finished, Trial};
