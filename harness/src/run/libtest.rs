//! The arguments and the output of Rust's test harness.

use std::ffi::OsString;

use crate::model::Status;

/// The user's arguments, sorted by what we do with them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Arguments {
    /// Those that choose tests.
    pub(crate) filters: Vec<String>,
    /// Those that every run gets.
    pub(crate) passed_on: Vec<String>,
    pub(crate) runs_ignored: bool,
    pub(crate) only_ignored: bool,
    pub(crate) threads: Option<usize>,
    pub(crate) shows_output: bool,
    pub(crate) only_lists: bool,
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
                "--test-threads" => parsed.threads = value().parse().ok().filter(|&threads| threads > 0),
                "--format" | "--color" | "--logfile" => _ = value(),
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

    /// Parts rustdoc's command line into its own arguments and those that it hands to libtest.
    pub(crate) fn split_from_rustdoc(given: &[OsString]) -> (Vec<&OsString>, Self) {
        let (mut own, mut handed_on) = (Vec::new(), Vec::new());
        let mut words = given.iter();
        while let Some(word) = words.next() {
            if word == "--test-args" { handed_on.extend(words.next().cloned()) } else { own.push(word) }
        }
        (own, Self::parse(&handed_on))
    }

    /// The same choice of tests, with output that `results` can read.
    pub(crate) fn to_report(&self) -> impl Iterator<Item = &str> {
        let ignored = if self.only_ignored { "--ignored" } else { "--include-ignored" };
        let fixed =
            ["--format=pretty", "--color=never"].into_iter().chain(self.runs_ignored.then_some(ignored));
        fixed.chain(self.filters.iter().chain(&self.passed_on).map(String::as_str))
    }

    pub(crate) fn to_list(&self, only_ignored: bool) -> Vec<OsString> {
        let fixed = ["--list", "--format=terse"].into_iter().chain(only_ignored.then_some("--ignored"));
        fixed.chain(self.filters.iter().chain(&self.passed_on).map(String::as_str)).map(Into::into).collect()
    }

    /// The output is not left to libtest, which would hold all of it in memory and lose it in a crash.
    pub(crate) fn to_run<'a>(
        &'a self,
        names: impl IntoIterator<Item = &'a str>,
        threads: usize,
    ) -> Vec<OsString> {
        let threads = format!("--test-threads={threads}");
        let fixed = ["--exact", "--nocapture", &threads]
            .into_iter()
            .chain(self.runs_ignored.then_some("--include-ignored"));
        let given = self.passed_on.iter().map(String::as_str).chain(names);
        fixed.map(OsString::from).chain(given.map(OsString::from)).collect()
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

/// What libtest printed for one failed test.
pub(crate) fn output_of(output: &str, name: &str) -> String {
    let section = output.split_once(&format!("---- {name} stdout ----\n")).map_or(output, |(_, rest)| rest);
    section
        .split("\n---- ")
        .next()
        .unwrap_or_default()
        .split("\nfailures:\n")
        .next()
        .unwrap_or_default()
        .to_owned()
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
            parsed.to_run(["x"], 1),
            ["--exact", "--nocapture", "--test-threads=1", "--include-ignored", "--bench", "x"]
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
