//! Plain data: races, outcomes and settings.

mod context;
mod display;
mod frame;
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
mod short_name;
pub(crate) mod stacks;

pub use self::context::*;
pub use self::frame::*;
pub(crate) use self::identity::Identity;
pub use self::ordering::*;
pub use self::outcome::*;
pub use self::race::*;
