//! How hard the user has asked us to look, and how long a run may take.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Effort {
    pub(crate) runs: Option<u32>,
    pub(crate) duration: Option<Duration>,
    pub(crate) stress: bool,
    pub(crate) timeout: Option<Duration>,
    pub(crate) is_emulated: bool,
}

impl Effort {
    pub(crate) fn is_fixed(self) -> bool {
        self.runs.is_some() || self.duration.is_some()
    }

    /// `--stress` multiplies the pauses, the schedules and the time by this.
    pub(crate) fn stress_level(self) -> u32 {
        if self.stress { 4 } else { 1 }
    }

    /// The time limit of one test. That of a further run depends on how long the first one took.
    pub(crate) fn timeout(self, first_run: Option<Duration>) -> Duration {
        const FIRST: Duration = Duration::from_secs(120);
        const LATER: Duration = Duration::from_secs(10);
        self.timeout.unwrap_or(first_run.map_or(FIRST, |first_run| LATER + first_run * 10))
    }

    /// The time limit of a slow test that takes `control` with the detector off.
    pub(crate) fn timeout_of_slow(self, control: Duration) -> Duration {
        // A test that does little but copy memory runs some 70 times slower, and the machine may be busy.
        const MOST_SLOWDOWN: u32 = 200;
        self.timeout.unwrap_or(self.timeout(None).max(control * MOST_SLOWDOWN))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_test_gets_more_time_and_only_beyond_our_own_limit() {
        let seconds = Duration::from_secs;
        for (asked, control, expected) in [(None, 15, 3000), (None, 0, 120), (Some(120), 15, 120)] {
            let effort = Effort { timeout: asked.map(seconds), ..Effort::default() };
            assert_eq!(effort.timeout_of_slow(seconds(control)), seconds(expected));
        }
    }
}
