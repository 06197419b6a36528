//! How a test or a process ended.

use std::time::Duration;

use crate::model::Status;

/// We keep this much of the start of a test's output, and as much of its end.
pub(crate) const KEPT_BYTES: usize = 32 << 10;

#[derive(Clone, Default)]
pub(crate) struct Exit {
    pub(crate) status: Status,
    /// It crashed or deadlocked, which a correct program does under no timing.
    pub(crate) is_fatal: bool,
    pub(crate) output: String,
    pub(crate) elapsed: Duration,
}

impl Exit {
    pub(crate) fn is_failure(&self) -> bool {
        self.status.is_failure()
    }
}

/// The start and the end of a long text.
pub(crate) fn excerpt(text: &str) -> String {
    if text.len() <= 3 * KEPT_BYTES {
        return text.into();
    }
    let (start, end) =
        (text.ceil_char_boundary(KEPT_BYTES), text.ceil_char_boundary(text.len() - KEPT_BYTES));
    format!("{}\n[{} or more bytes left out]\n{}", &text[..start], end - start, &text[end..])
}
