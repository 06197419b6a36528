//! Turns what a run logged into races with names.

pub(crate) mod bookkeeping;
pub(crate) mod build_id;
pub(crate) mod doctest;
mod instructions;
pub(crate) mod limitations;
pub(crate) mod naming;
pub(crate) mod orderings;
mod speculation;
pub(crate) mod story;
mod symbols;
