//! The arguments and the output of Rust's test harness.

use std::collections::HashMap;
use std::ffi::OsString;

use crate::model::Status;

/// The user's arguments, sorted by what we do with them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Arguments {
    /// These arguments choose tests.
    pub(crate) filters: Vec<String>,
    /// Every run gets these arguments.
    pub(crate) passed_on: Vec<String>,
    pub(crate) runs_ignored: bool,
    pub(crate) only_ignored: bool,
    pub(crate) threads: Option<usize>,
    pub(crate) shows_output: bool,
    pub(crate) only_lists: bool,
    pub(crate) wants_help: bool,
    pub(crate) logfile: Option<String>,
}

/// The tests of one run.
#[derive(Clone, Copy)]
pub(crate) struct Selection<'a> {
    /// The names, in the order in which the binary lists them.
    pub(crate) names: &'a [&'a str],
    /// The user's filters choose exactly these tests.
    pub(crate) is_all: bool,
    pub(crate) threads: usize,
    pub(crate) is_uncaptured: bool,
}

impl Arguments {
    pub(crate) fn parse(given: &[OsString]) -> Self {
        let mut parsed = Self::default();
        let mut words = given.iter().map(|word| word.to_string_lossy().into_owned());
        while let Some(word) = words.next() {
            let (flag, joined) =
                word.split_once('=').map_or((&*word, None), |(flag, value)| (flag, Some(value.to_owned())));
            let value = || joined.or_else(|| words.next()).unwrap_or_default();
            match flag {
                "--skip" => parsed.filters.push(format!("--skip={}", value())),
                "--test-threads" | "--format" | "--color" => {
                    let value = value();
                    match (flag, &*value, value.parse()) {
                        ("--test-threads", _, Ok(threads @ 1..)) => parsed.threads = Some(threads),
                        ("--format", "pretty" | "terse", _) | ("--color", "auto" | "always" | "never", _) => {
                        }
                        // A bad value is passed on, so that libtest reports it.
                        _ => parsed.passed_on.push(format!("{flag}={value}")),
                    }
                }
                "--logfile" => parsed.logfile = Some(value()),
                "--help" | "-h" => parsed.wants_help = true,
                "-Z" | "--shuffle-seed" => parsed.passed_on.extend([flag.to_owned(), value()]),
                "--ignored" => (parsed.runs_ignored, parsed.only_ignored) = (true, true),
                "--include-ignored" => parsed.runs_ignored = true,
                "--nocapture" | "--no-capture" | "--show-output" => parsed.shows_output = true,
                "--list" => parsed.only_lists = true,
                "--quiet" | "-q" => {}
                _ if flag.starts_with('-') && flag != "--exact" => parsed.passed_on.push(word),
                _ => parsed.filters.push(word),
            }
        }
        parsed
    }

    /// Splits rustdoc's command line into its own arguments and those that it hands to libtest.
    pub(crate) fn split_from_rustdoc(given: &[OsString]) -> (Vec<&OsString>, Self) {
        let (mut own, mut handed_on) = (Vec::new(), Vec::new());
        let mut words = given.iter();
        while let Some(word) = words.next() {
            if word == "--test-args" { handed_on.extend(words.next().cloned()) } else { own.push(word) }
        }
        (own, Self::parse(&handed_on))
    }

    fn ignored_flag(&self) -> Option<&'static str> {
        self.runs_ignored.then_some(if self.only_ignored { "--ignored" } else { "--include-ignored" })
    }

    /// Returns `fixed` and then the user's flags. A user's flag replaces the fixed one of the same name.
    fn after<'a>(&'a self, fixed: &'a [&'a str]) -> impl Iterator<Item = &'a str> {
        let is_free = |flag: &&str| {
            let name = flag.split_inclusive('=').next().unwrap_or(flag);
            !self.passed_on.iter().any(|given| given.starts_with(name))
        };
        let given = self.passed_on.iter().map(String::as_str);
        fixed.iter().copied().filter(is_free).chain(self.ignored_flag()).chain(given)
    }

    /// Returns arguments that choose the user's tests and give output that `results` can read.
    pub(crate) fn to_report(&self) -> impl Iterator<Item = &str> {
        self.after(&["--format=pretty", "--color=never"]).chain(self.filters.iter().map(String::as_str))
    }

    pub(crate) fn to_list(&self) -> Vec<OsString> {
        let fixed: &[&str] = if self.wants_help { &["--help"] } else { &["--list", "--format=terse"] };
        self.after(fixed).chain(self.filters.iter().map(String::as_str)).map(Into::into).collect()
    }

    pub(super) fn to_run(&self, tests: Selection<'_>) -> Vec<OsString> {
        let mut words: Vec<OsString> = vec![format!("--test-threads={}", tests.threads).into()];
        words.extend((self.shows_output || tests.is_uncaptured).then(|| "--nocapture".into()));
        words.extend(self.after(&["--color=never"]).map(Into::into));
        if tests.is_all {
            words.extend(self.filters.iter().map(Into::into));
        } else {
            words.extend(["--exact"].iter().chain(tests.names).map(Into::into));
        }
        words
    }
}

pub(crate) fn listed(output: &str) -> impl Iterator<Item = &str> {
    output.lines().filter_map(|line| line.strip_suffix(": test").or_else(|| line.strip_suffix(": benchmark")))
}

/// Reads lines such as `test parses ... ok`.
pub(crate) fn results(output: &str) -> Vec<(String, Status)> {
    let read = |line: &str| {
        let (name, result) = line.strip_prefix("test ")?.rsplit_once(" ... ")?;
        let name = [" - should panic", " - compile fail", " - compile"]
            .iter()
            .find_map(|mode| name.strip_suffix(mode))
            .unwrap_or(name);
        let statuses = [("ok", Status::Passed), ("FAILED", Status::Failed), ("ignored", Status::Ignored)];
        Some((name.to_owned(), statuses.iter().find(|(word, _)| result.starts_with(word))?.1))
    };
    output.lines().take_while(|line| !["successes:", "failures:"].contains(line)).filter_map(read).collect()
}

/// What libtest printed for each failed test.
pub(crate) fn failures(output: &str) -> HashMap<&str, &str> {
    let sections = output.split("\n---- ").skip(1).filter_map(|section| section.split_once(" stdout ----\n"));
    sections.map(|(name, text)| (name, text.split("\nfailures:\n").next().unwrap_or(text))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_are_sorted_by_their_use() {
        let given = [
            "a=b",
            "--skip",
            "slow",
            "--test-threads=1",
            "--color",
            "always",
            "--ignored",
            "--exact",
            "--bench",
        ];
        let parsed = Arguments::parse(&given.map(Into::into));
        assert_eq!(parsed.filters, ["a=b", "--skip=slow", "--exact"]);
        assert_eq!((parsed.threads, parsed.only_ignored), (Some(1), true));
        assert_eq!(
            parsed.to_run(Selection { names: &["x"], is_all: false, threads: 1, is_uncaptured: true }),
            ["--test-threads=1", "--nocapture", "--color=never", "--ignored", "--bench", "--exact", "x"]
        );
    }

    #[test]
    fn results_carry_the_listed_name() {
        let output = "test a.rs - f (line 3) - compile fail ... ok\ntest b ... ignored, slow\nfailures:\ntest c ... ok\n";
        assert_eq!(
            results(output),
            [("a.rs - f (line 3)".into(), Status::Passed), ("b".into(), Status::Ignored)]
        );
    }
}
