//! Turns what a run logged into races with names.

pub(crate) mod doctest;
pub(crate) mod doubts;
mod instructions;
pub(crate) mod naming;
mod speculation;
mod symbols;
