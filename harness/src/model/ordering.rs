//! What the tests show of one atomic ordering. These are the `orderings` of the JSON result.

use serde::{Deserialize, Serialize};

use crate::model::frame::Frame;

/// One half of the ordering of an atomic operation or a fence.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AtomicOrdering {
    /// Relative to the workspace root.
    pub file: String,
    pub line: u32,
    pub column: u32,
    /// As the source has it: `Acquire`, `Release`, `AcqRel` or `SeqCst`.
    pub ordering: String,
    /// `acquire`, `release`, `failure` for the acquire of a compare-exchange that fails, or `seq-cst` for
    /// what `SeqCst` adds to those.
    pub half: String,
    pub status: OrderingStatus,
    /// The text of the line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// The test that races or fails without it, if it is needed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub test: Option<String>,
    /// The two accesses of that race, each by its first frame outside std. A failure has none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub accesses: Vec<Frame>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum OrderingStatus {
    /// It was compiled, and no test reached it.
    #[default]
    NotRun,
    /// It ran, and no test went wrong without it. That is a gap in the tests, and no advice to weaken it.
    Untested,
    /// With this alone weakened, a test has a proved race, or fails.
    Needed,
}
