//! What is run again and again: one test, or a binary's tests together.

use std::collections::BTreeSet;

use crate::build::{Program, ProgramKind};
use crate::function_name::plain;
use crate::naming::thread_name;
use crate::run::events::RawRace;
use crate::run::{Launch, libtest};
use crate::{Access, Race};

/// The kernel cuts a thread's name to this many bytes.
const NAME_BYTES: usize = 15;

pub(crate) struct Job<'a> {
    pub(crate) program: &'a Program,
    pub(crate) launch: &'a Launch,
    pub(crate) tests: Vec<&'a str>,
    /// How many of them run at once.
    pub(crate) threads: usize,
    pub(crate) should_panic: bool,
}

fn is_root_of(root: &str, test: &str) -> bool {
    String::from_utf8_lossy(&test.as_bytes()[..test.len().min(NAME_BYTES)]) == root
}

impl<'a> Job<'a> {
    pub(crate) fn new(program: &'a Program, tests: Vec<&'a str>) -> Self {
        Self { program, launch: &program.launch, tests, threads: 1, should_panic: false }
    }

    pub(crate) fn is_together(&self) -> bool {
        self.threads > 1
    }

    /// With `roots`, only the tests that may be behind those thread names, and all at once.
    pub(crate) fn launch_for(&self, roots: &[String]) -> Launch {
        const MOST_AT_ONCE: usize = 32;
        let mut launch = self.launch.clone();
        if self.program.kind == ProgramKind::Libtest {
            let arguments = libtest::Arguments::parse(&launch.arguments);
            let narrowed: Vec<&str> = self
                .tests
                .iter()
                .copied()
                .filter(|test| roots.iter().any(|root| is_root_of(root, test)))
                .collect();
            launch.arguments = match narrowed.len() {
                count @ 2.. if self.is_together() => arguments.to_run(narrowed, count.min(MOST_AT_ONCE)),
                _ => arguments.to_run(self.tests.iter().copied(), self.threads),
            };
        }
        launch
    }

    /// The tests whose threads made the accesses, sorted.
    pub(crate) fn tests_behind(&self, raw: &RawRace, race: &Race) -> Vec<String> {
        if let [test] = self.tests[..] {
            return vec![test.into()];
        }
        let behind = |(access, side): (&Access, _)| {
            let root = thread_name(side);
            let candidates: Vec<&str> =
                self.tests.iter().copied().filter(|test| is_root_of(&root, test)).collect();
            let functions: Vec<String> = access.frames.iter().map(|frame| plain(&frame.function)).collect();
            let is_on_stack = |test: &&str| {
                functions
                    .iter()
                    .any(|function| function.split_once("::").is_some_and(|(_, path)| path == *test))
            };
            candidates.iter().copied().find(is_on_stack).map_or(candidates.clone(), |test| vec![test])
        };
        let sides = race.accesses.iter().zip([&raw.race.watcher.root_name, &raw.race.partner.root_name]);
        sides.flat_map(behind).collect::<BTreeSet<_>>().into_iter().map(str::to_owned).collect()
    }
}
