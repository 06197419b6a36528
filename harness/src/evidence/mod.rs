//! Turns what a run logged into races with names.

pub(crate) mod doctest;
pub(crate) mod doubts;
mod instructions;
pub(crate) mod naming;
pub(crate) mod orderings;
mod speculation;
mod symbols;
