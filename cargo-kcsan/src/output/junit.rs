//! JUnit XML: a suite for each test binary, in which a test with a new race is a failure.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use kcsan_harness::{Outcome, Race, Status, TestResult};
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use super::finding::{run_problems, test_problem};
use super::inert::printable;

/// This also names the suite of the failures that belong to no test.
const TOOL: &str = "cargo-kcsan";

pub(super) fn render(outcome: &Outcome) -> Result<String> {
    let mut races_of: Vec<Vec<&Race>> = vec![Vec::new(); outcome.tests.len()];
    let mut strays = Vec::new();
    for race in &outcome.races {
        let tests = tests_of(race, &outcome.tests);
        tests.iter().for_each(|&index| races_of[index].push(race));
        strays.extend(tests.is_empty().then_some(race));
    }
    let mut suites: BTreeMap<&str, Vec<TestCase>> = BTreeMap::new();
    for (test, races) in outcome.tests.iter().zip(&races_of) {
        suites.entry(&test.binary).or_default().push(test_case(test, races));
    }
    for case in failures_without_a_test(outcome, &strays) {
        suites.entry(TOOL).or_default().push(case);
    }
    let mut junit = Report::new(TOOL);
    for (name, cases) in suites {
        let mut suite = TestSuite::new(printable(name));
        suite.add_test_cases(cases);
        junit.add_test_suite(suite);
    }
    Ok(junit.to_string()?)
}

/// The indices of the tests that showed `race`. A name alone counts only if one binary has it.
fn tests_of(race: &Race, tests: &[TestResult]) -> Vec<usize> {
    let all = |holds: &dyn Fn(&TestResult) -> bool| {
        Vec::from_iter((0..tests.len()).filter(|&at| holds(&tests[at])))
    };
    let showed = all(&|test| test.races.contains(&race.id));
    if !showed.is_empty() {
        return showed;
    }
    let named = race.tests.iter().map(|name| all(&|test| test.name == *name));
    named.filter(|namesakes| namesakes.len() == 1).flatten().collect()
}

fn test_case(test: &TestResult, races: &[&Race]) -> TestCase {
    let status = match (races.first(), test_problem(test)) {
        (Some(first), _) => {
            let reports: Vec<String> = races.iter().map(ToString::to_string).collect();
            failure("race", &first.title(), &reports.join("\n\n"))
        }
        (None, Some(problem)) => failure("test", &problem.title, &problem.detail),
        (None, None) if test.status == Status::Ignored => TestCaseStatus::skipped(),
        (None, None) => TestCaseStatus::success(),
    };
    let mut case = TestCase::new(printable(&test.name), status);
    case.set_classname(printable(&test.binary));
    case.set_time(Duration::try_from_secs_f64(test.seconds).unwrap_or_default());
    let warning = test.under_delays.as_ref().map(|disturbance| &disturbance.output);
    if let Some(output) = test.output.as_ref().or(warning).or(test.story.as_ref()) {
        case.set_system_out(printable(output));
    }
    if let Some(schedule) = &test.schedule {
        case.add_property(("schedule", &*printable(schedule)));
    }
    case
}

fn failures_without_a_test(outcome: &Outcome, races: &[&Race]) -> Vec<TestCase> {
    let races = races.iter().map(|race| ("race", race.title(), race.to_string()));
    let others = run_problems(outcome).into_iter().map(|problem| ("run", problem.title, problem.detail));
    races
        .chain(others)
        .map(|(kind, title, detail)| TestCase::new(printable(&title), failure(kind, &title, &detail)))
        .collect()
}

fn failure(kind: &str, title: &str, detail: &str) -> TestCaseStatus {
    let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
    status.set_type(kind).set_message(printable(title)).set_description(printable(detail));
    status
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::samples::{AWKWARD, outcome};

    fn read_back(outcome: &Outcome) -> Report {
        Report::deserialize_from_str(&render(outcome).unwrap()).unwrap()
    }

    #[test]
    fn a_passed_test_fails_by_its_race() {
        assert_eq!(read_back(&outcome(0)).failures, 0);
        let report = read_back(&outcome(2));
        assert_eq!((report.tests, report.failures), (1, 1));
        assert_eq!(render(&outcome(2)).unwrap().matches("seen in: racy").count(), 2);
    }

    #[test]
    fn a_namesake_in_another_binary_does_not_fail() {
        let mut outcome = outcome(1);
        outcome.tests.push(outcome.tests[0].clone());
        outcome.tests[1].binary = "demo::test/other".into();
        let failing = |outcome: &Outcome| {
            let suites = read_back(outcome).test_suites.into_iter().filter(|suite| suite.failures > 0);
            suites.map(|suite| suite.name.as_str().to_owned()).collect::<Vec<_>>()
        };
        assert_eq!(failing(&outcome), [TOOL]);
        outcome.tests[1].races.push("id0".into());
        assert_eq!(failing(&outcome), ["demo::test/other"]);
    }

    #[test]
    fn a_test_has_its_schedule_and_its_story() {
        let mut outcome = outcome(1);
        (outcome.tests[0].schedule, outcome.tests[0].story) = (Some("word".into()), Some("steps".into()));
        let text = render(&outcome).unwrap();
        assert!(
            text.contains(r#"<property name="schedule" value="word"/>"#) && text.contains(">steps<"),
            "{text}"
        );
    }

    #[test]
    fn no_failure_is_lost_for_want_of_a_test() {
        let mut outcome = outcome(1);
        outcome.tests.clear();
        outcome.build_failed = true;
        assert_eq!(read_back(&outcome).failures, 2);
    }

    #[test]
    fn awkward_text_reads_back_as_text() {
        let mut outcome = outcome(0);
        let test = &mut outcome.tests[0];
        (test.name, test.status, test.output) = ("<a b=\"&\">".into(), Status::Failed, Some(AWKWARD.into()));
        let report = read_back(&outcome);
        let case = &report.test_suites[0].test_cases[0];
        assert_eq!(case.name.as_str(), "<a b=\"&\">");
        assert_eq!(case.system_out.as_ref().unwrap().as_str(), printable(AWKWARD));
    }
}
