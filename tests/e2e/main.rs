//! Drives the real toolchain. What must show is hunted until a generous deadline, and what must not
//! show is checked in every attempt.

mod builds;
mod c_builds;
mod commands;
mod conformance;
mod control;
mod detection;
mod doctests;
mod explore;
mod filters;
mod generated;
mod library;
mod manual;
mod nextest;
mod order;
mod orderings;
mod reports;
mod runs;
mod signals;
mod snapshots;
mod support;
mod survival;
mod verdicts;
