//! Plain data: races, outcomes and settings.

mod context;
mod display;
mod identity;
mod ordering;
mod outcome;
pub(crate) mod partition;
pub(crate) mod race;
#[cfg(test)]
pub(crate) mod samples;
pub(crate) mod schedule;
mod sentences;
pub(crate) mod settings;
mod stacks;

pub use self::context::*;
pub(crate) use self::identity::Identity;
pub use self::ordering::*;
pub use self::outcome::*;
pub use self::race::*;
