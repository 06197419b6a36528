//! Outcomes for unit tests.

use kcsan_harness::{Access, Frame, Outcome, Race, TestResult};

/// Text that means something in a terminal, a log, XML, HTML and Markdown.
pub const AWKWARD: &str = "</pre><b a=\"1\">&]]> [x](y) {0} 100%\u{1b}[2J\u{ffff}\r\n::error::no ##[error]no";

pub fn frame(function: &str, file: &str, line: u32) -> Frame {
    let mut frame = Frame::default();
    (frame.function, frame.file, frame.line) = (function.into(), Some(file.into()), Some(line));
    frame
}

fn access(kind: &str, line: u32) -> Access {
    let mut access = Access::default();
    (access.kind, access.size) = (kind.into(), 8);
    access.frames = vec![
        frame("core::ptr::access", "/rustc/0/library/core/src/ptr/mod.rs", 1),
        frame(&format!("demo::{kind}"), "src/lib.rs", line),
    ];
    access
}

/// One passed test, `racy`, in which race N is between lines 10N + 1 and 10N + 2.
pub fn outcome(races: u32) -> Outcome {
    let mut test = TestResult::default();
    (test.name, test.binary, test.runs) = ("racy".into(), "demo::lib".into(), 1);
    let mut outcome = Outcome::default();
    (outcome.schema, outcome.preset, outcome.tests) = (Outcome::SCHEMA, "strict".into(), vec![test]);
    for index in 0..races {
        let mut race = Race::default();
        (race.id, race.tests) = (format!("id{index}"), vec!["racy".into()]);
        race.accesses = vec![access("write", 10 * index + 1), access("read", 10 * index + 2)];
        outcome.races.push(race);
    }
    outcome
}
