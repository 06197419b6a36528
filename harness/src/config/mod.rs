//! What the user asked for: cargo's arguments, the manifests' tables and the filters.

mod cargo_args;
pub(crate) mod filter;
mod metadata;
mod near_miss;
mod output;
pub(crate) mod project;

pub(crate) use self::cargo_args::CargoArgs;
