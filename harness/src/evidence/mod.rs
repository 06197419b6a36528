//! Turns what a run logged into races with names.

mod judge;
pub(crate) mod naming;
mod speculation;
mod symbols;
