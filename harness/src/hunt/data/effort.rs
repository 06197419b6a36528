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

    /// Whether the detector alone can make a test that takes so long without it miss our default limit.
    pub(crate) fn explains_timeout(self, undisturbed: Duration) -> bool {
        const MOST_SLOWDOWN: u32 = 20;
        self.timeout.is_none() && undisturbed * MOST_SLOWDOWN >= self.timeout(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_test_is_excused_and_only_from_our_own_limit() {
        let seconds = Duration::from_secs;
        assert!(Effort::default().explains_timeout(seconds(15)));
        assert!(!Effort::default().explains_timeout(seconds(1)));
        assert!(!Effort { timeout: Some(seconds(120)), ..Effort::default() }.explains_timeout(seconds(15)));
    }
}
