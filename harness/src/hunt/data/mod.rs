//! The plain data that passes between the stages.

mod effort;
mod exit;
mod job;
mod progress;
mod stress;
mod test_index;
mod tested;

pub(crate) use self::effort::Effort;
pub(super) use self::exit::{Exit, KEPT_BYTES, excerpt};
pub(super) use self::job::{Job, TOGETHER};
pub use self::progress::{Observer, Progress};
pub(super) use self::stress::Stress;
pub(super) use self::test_index::{TestIndex, is_concurrent};
pub(super) use self::tested::{Batch, FirstRuns, RawSuspect, SitePair, Test, Tested, site_pair};
