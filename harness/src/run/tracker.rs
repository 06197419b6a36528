//! Follows the tests of a running libtest binary by its output.
//!
//! What tests print can garble a line, so libtest's summary overrides the lines. Without one, a test
//! whose line was lost just seems not to have ended.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::model::Status;

/// We read only the end of a line that is longer than this.
const LONGEST_LINE: usize = 16 << 10;

/// A test that has come to its end.
pub(crate) struct Ended {
    pub(crate) name: String,
    pub(crate) status: Status,
    pub(crate) elapsed: Duration,
}

#[derive(Default)]
pub(super) struct Tracker<'a> {
    places: HashMap<&'a str, usize>,
    line: Vec<u8>,
    /// The test that libtest last named. Its result may come lines later.
    current: Option<&'a str>,
    /// How each test ended, and when since the start.
    ends: HashMap<&'a str, (Status, Duration)>,
    pub(super) last_end: Duration,
    listed_as_failed: HashSet<&'a str>,
    is_summed_up: bool,
}

impl<'a> Tracker<'a> {
    /// `tests` are in the order in which they start.
    pub(super) fn new(tests: &[&'a str]) -> Self {
        Self { places: tests.iter().copied().zip(0..).collect(), ..Self::default() }
    }

    pub(super) fn read(&mut self, output: &[u8], now: Duration) {
        for part in output.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(part);
            self.line.drain(..self.line.len().saturating_sub(LONGEST_LINE));
            if part.ends_with(b"\n") {
                let line = std::mem::take(&mut self.line);
                self.read_line(String::from_utf8_lossy(&line).trim_end(), now);
            }
        }
    }

    pub(super) fn unfinished(&self) -> Vec<&'a str> {
        self.places.keys().copied().filter(|test| !self.ends.contains_key(test)).collect()
    }

    fn known(&self, name: &str) -> Option<&'a str> {
        self.places.get_key_value(name).map(|(name, _)| *name)
    }

    fn read_line(&mut self, line: &str, now: Duration) {
        let named = line.match_indices(" ...").find_map(|(at, _)| {
            let name = line[..at].trim_end_matches(" - should panic").rsplit_once("test ")?.1;
            Some((self.known(name.trim_end())?, line[at + " ...".len()..].trim_start()))
        });
        if let Some(counts) = line.strip_prefix("test result: ") {
            let numbers = counts.split(' ').filter_map(|word| word.parse::<usize>().ok());
            let [passed, failed, others @ ..] = &numbers.take(4).collect::<Vec<_>>()[..] else { return };
            self.listed_as_failed.retain(|_| *failed > 0);
            self.is_summed_up = passed + failed + others.iter().sum::<usize>() == self.places.len()
                && *failed == self.listed_as_failed.len();
        } else if line == "failures:" {
            (self.current, self.listed_as_failed) = (None, HashSet::new());
        } else if let Some(name) = line.strip_prefix("    ").and_then(|name| self.known(name)) {
            self.listed_as_failed.insert(name);
        } else if let Some((name, rest)) = named.or(self.current.zip(Some(line))) {
            self.current = Some(name);
            let status = match rest {
                _ if named.is_some() && rest.starts_with("ignored") => Status::Ignored,
                _ if rest.ends_with("FAILED") => Status::Failed,
                "ok" => Status::Passed,
                _ => return,
            };
            if !self.ends.contains_key(name) {
                self.last_end = now;
            }
            self.ends.entry(name).or_insert((status, now)).0 = status;
        }
    }

    /// libtest starts the next test whenever one of the `threads` running ones ends.
    pub(super) fn ended(mut self, threads: usize) -> Vec<Ended> {
        for &name in self.places.keys().filter(|_| self.is_summed_up) {
            let (status, _) = self.ends.entry(name).or_insert((Status::Passed, self.last_end));
            *status = match *status {
                _ if self.listed_as_failed.contains(name) => Status::Failed,
                Status::Ignored => Status::Ignored,
                _ => Status::Passed,
            };
        }
        let mut times: Vec<Duration> = self.ends.values().map(|&(_, time)| time).collect();
        times.sort_unstable();
        let start = |name| times.get(self.places[name].checked_sub(threads)?).copied();
        let ended = self.ends.iter().map(|(&name, &(status, end))| Ended {
            name: name.into(),
            status,
            elapsed: end.saturating_sub(start(name).unwrap_or_default()),
        });
        ended.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each part comes a second after the one before.
    fn follow(parts: &[&str]) -> Vec<(String, Status, u64)> {
        let mut tracker = Tracker::new(&["a", "b", "c", "d"]);
        parts
            .iter()
            .zip(1..)
            .for_each(|(part, second)| tracker.read(part.as_bytes(), Duration::from_secs(second)));
        let mut ended: Vec<_> = tracker
            .ended(2)
            .into_iter()
            .map(|test| (test.name, test.status, test.elapsed.as_secs()))
            .collect();
        ended.sort_by(|a, b| a.0.cmp(&b.0));
        ended
    }

    #[test]
    fn a_run_that_is_cut_short_tells_of_the_tests_that_ended() {
        let ended = follow(&[
            "test b ... ignored, slow\ntest c - should",
            " panic ... noise\n",
            "FAILED\ntest a ... ",
        ]);
        assert_eq!(ended, [("b".into(), Status::Ignored, 1), ("c".into(), Status::Failed, 2)]);
    }

    #[test]
    fn the_summary_overrules_what_tests_print() {
        let lines = "test a ... FAILED\ntest b ... ok\ntest ... c\nfailures:\n\n---- b stdout ----\n    d\nfailures:\n    b\n";
        let summary = "test result: FAILED. 3 passed; 1 failed; 0 ignored; 0 measured; 9 filtered out\n";
        let statuses: Vec<Status> = follow(&[lines, summary]).iter().map(|test| test.1).collect();
        assert_eq!(statuses, [Status::Passed, Status::Failed, Status::Passed, Status::Passed]);
    }
}
