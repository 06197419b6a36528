//! What surrounds a race: the memory, and the locks that its threads held. None of it is part of the `id`.

use serde::{Deserialize, Serialize};

use crate::model::frame::Frame;

/// The memory that was raced on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Location {
    pub kind: LocationKind,
    /// The variable and its field, as in `account.balance`. For the heap it starts with the block's type.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The size of a heap block.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    /// How far into the heap block the accesses meet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    /// The thread that allocated the block, or that owns the stack or the thread-local.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub thread: Option<u32>,
    /// libtest started that thread to run a test on.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub runs_test: bool,
    /// Where the block was allocated, or the function whose local it is.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub frames: Vec<Frame>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LocationKind {
    #[default]
    Static,
    Heap,
    Stack,
    ThreadLocal,
}

/// A lock that a thread held at its access.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lock {
    pub address: u64,
    /// The static that holds the lock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub variable: Option<String>,
    /// The function that took it, such as `RwLock::read`.
    pub taken_by: String,
    /// The callers of that function.
    pub frames: Vec<Frame>,
}
