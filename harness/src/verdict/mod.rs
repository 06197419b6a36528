//! What the races of many runs come to: each listed once, checked against snapshots, merged across jobs.

pub(crate) mod findings;
pub(crate) mod merge;
pub(crate) mod orderings;
pub(crate) mod snapshot;
