//! All that the runtime knows of x86-64.

mod call_site;
mod cpu;
mod entries;
mod linux;

pub use call_site::*;
pub use cpu::*;
pub(crate) use entries::*;
pub use linux::*;
