//! How a snapshot names tests, and how those tests fared in one invocation.

use std::collections::{BTreeSet, HashMap};

use serde::Deserialize;

use crate::model::{Outcome, Race, Status, TestResult};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TestName {
    pub name: String,
    /// This tells apart tests of the same name. Without it, the name matches in any binary.
    pub binary: Option<String>,
}

impl TestName {
    pub fn trimmed(&self) -> Self {
        Self {
            name: self.name.trim().into(),
            binary: self.binary.as_deref().map(|binary| binary.trim().into()),
        }
    }
}

/// The tests that ran, by the name that a snapshot knows them under.
pub(super) struct TestsRun<'a>(HashMap<String, Vec<&'a TestResult>>);

impl<'a> TestsRun<'a> {
    pub fn of(outcome: &'a Outcome) -> Self {
        let mut by_name: HashMap<String, Vec<&TestResult>> = HashMap::new();
        for test in outcome.tests.iter().filter(|test| test.status != Status::Ignored) {
            by_name.entry(without_line(&test.name)).or_default().push(test);
        }
        Self(by_name)
    }

    /// The tests in which `race` was seen.
    pub fn showing(&self, race: &Race) -> BTreeSet<TestName> {
        let mut tests = BTreeSet::new();
        for name in race.tests.iter().map(|name| without_line(name)) {
            let binaries = match self.0.get(&name) {
                Some(results) => {
                    let showed = |result: &&&TestResult| result.races.contains(&race.id);
                    let is_known_which = results.iter().any(|result| showed(&result));
                    let meant = results.iter().filter(|result| !is_known_which || showed(result));
                    meant.map(|result| Some(result.binary.clone())).collect()
                }
                None => vec![None],
            };
            tests
                .extend(binaries.into_iter().map(|binary| TestName { name: name.clone(), binary }.trimmed()));
        }
        tests
    }

    pub fn ran(&self, test: &TestName) -> bool {
        self.results(test).next().is_some()
    }

    pub fn passed(&self, test: &TestName) -> bool {
        self.ran(test) && self.results(test).all(|result| result.status == Status::Passed)
    }

    fn results(&self, test: &TestName) -> impl Iterator<Item = &&'a TestResult> {
        let namesakes = self.0.get(&test.name).into_iter().flatten();
        namesakes.filter(|result| test.binary.as_ref().is_none_or(|binary| *binary == result.binary))
    }
}

/// A doctest's name holds its line, which moves with every edit above it.
pub(super) fn without_line(name: &str) -> String {
    let stripped = name.rsplit_once("(line ").and_then(|(before, rest)| {
        let (line, after) = rest.split_once(')')?;
        line.parse::<u32>().ok().map(|_| format!("{}{after}", before.trim_end()))
    });
    stripped.as_deref().unwrap_or(name).trim().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_doctests_line_is_dropped() {
        assert_eq!(without_line("src/lib.rs - Counter::add (line 12)"), "src/lib.rs - Counter::add");
        assert_eq!(without_line("src/lib.rs - f (line 3) - compile"), "src/lib.rs - f - compile");
        assert_eq!(without_line("case (line feed)"), "case (line feed)");
    }
}
