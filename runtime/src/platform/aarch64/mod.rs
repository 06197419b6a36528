//! All that the runtime knows of 64-bit Arm.

mod call_site;
mod cpu;
mod entries;
mod linux;

pub use call_site::*;
pub use cpu::*;
pub(crate) use entries::*;
pub use linux::*;
