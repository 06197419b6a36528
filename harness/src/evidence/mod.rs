//! Turns what a run logged into races with names.

pub(crate) mod doctest;
mod judge;
pub(crate) mod naming;
mod speculation;
mod symbols;
