//! Small races and outcomes for unit tests.

use super::Identity;
use crate::model::{Access, Frame, Outcome, Race, Site, TestResult};

/// A race between `write` and `read` in `module`.
pub(crate) fn race(module: &str, tests: &[&str]) -> Race {
    let access = |function: &str, statement: &str| Access {
        site: Site { function: format!("{module}::{function}"), statement: statement.into() },
        ..Access::default()
    };
    let race = Race {
        tests: tests.iter().map(|&test| test.into()).collect(),
        accesses: vec![access("write", "cell.set(1);"), access("read", "cell.get()")],
        ..Race::default()
    };
    Race { id: Identity::of(&race).id(), ..race }
}

/// A race with these functions on its stacks.
pub(crate) fn race_between(stacks: &[&[&str]]) -> Race {
    let frame = |function: &&str| {
        let file = format!("{}/src/lib.rs", function.split("::").next().unwrap());
        Frame {
            function: (*function).into(),
            file: (!function.starts_with("core")).then_some(file),
            ..Frame::default()
        }
    };
    let access = |stack: &&[&str]| Access { frames: stack.iter().map(frame).collect(), ..Access::default() };
    Race { accesses: stacks.iter().map(access).collect(), ..Race::default() }
}

/// An outcome in which `tests` passed.
pub(crate) fn outcome(tests: &[&str], races: Vec<Race>) -> Outcome {
    let passed = |&name: &&str| TestResult {
        name: name.into(),
        binary: "demo::lib".into(),
        runs: 1,
        ..TestResult::default()
    };
    Outcome {
        schema: Outcome::SCHEMA,
        preset: "strict".into(),
        tests: tests.iter().map(passed).collect(),
        races,
        ..Outcome::default()
    }
}
