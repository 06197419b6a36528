//! What the pipeline needs of a search.

use anyhow::Result;

use super::budget::Budget;
use crate::hunt::data::{Test, Tested};
use crate::hunt::services::Runner;

/// One way to choose and make further runs.
pub(crate) trait Search {
    /// Returns every test in its old order, with its result up to date. Races go to `runner.report`.
    fn search<'a>(&self, tested: Tested<'a>, budget: Budget, runner: &Runner<'a>) -> Result<Vec<Test<'a>>>;
}
