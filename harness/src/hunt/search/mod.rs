//! The fourth stage: runs tests again in other schedules, to find what their first run did not show.

mod budget;
mod delays;

use anyhow::Result;

pub(super) use self::budget::Budget;
pub(super) use self::delays::DelaySearch;
use super::data::{Test, Tested};
use super::services::Runner;

/// One way to choose and make further runs.
pub(super) trait Search {
    /// Returns every test in its old order, with its result up to date. Races go to `runner.report`.
    fn search<'a>(&self, tested: Tested<'a>, budget: Budget, runner: &Runner<'a>) -> Result<Vec<Test<'a>>>;
}
