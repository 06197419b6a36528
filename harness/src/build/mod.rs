//! Builds with cargo, and learns how cargo would run what it built.
//!
//! The shim is cargo's runner and its rustdoc. It only records each call, so tests later get exactly
//! the arguments, directory and environment that cargo gives them.

mod builder;
mod c_tools;
mod cache;
mod cargo_config;
mod doctests;
mod environment;
mod linker;
mod mir;
mod nextest;
mod program;
mod runtime;
mod shared_std;
mod sysroot;
mod target;
mod toolchain;
mod tools;
mod unhooked;
mod user_config;

pub use self::builder::describe_toolchain;
pub(crate) use self::builder::{Builder, Built};
pub(crate) use self::doctests::{Doctest, DoctestSource};
pub(crate) use self::mir::mir_of;
pub(crate) use self::nextest::{Launcher, check_nextest};
pub(crate) use self::program::{Program, ProgramKind};
