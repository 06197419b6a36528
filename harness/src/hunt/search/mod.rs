//! The fourth stage: runs tests again in other schedules, to find what their first run did not show.

mod budget;
mod delays;
mod interface;
mod schedules;

pub(super) use self::budget::Budget;
pub(super) use self::delays::DelaySearch;
pub(super) use self::interface::Search;
pub(super) use self::schedules::{ScheduleSearch, replay};
