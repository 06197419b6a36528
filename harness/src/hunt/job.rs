//! What is run again and again: one test, or a binary's tests together.

use std::collections::BTreeSet;

use crate::build::{Program, ProgramKind};
use crate::evidence::naming::{Namer, thread_name};
use crate::run::events::RawRace;
use crate::run::{Launch, libtest};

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

    /// The tests whose threads may have made the accesses, sorted, and whether that is a guess.
    pub(crate) fn tests_behind(&self, raw: &RawRace, namer: &mut Namer) -> (Vec<String>, bool) {
        if let [test] = self.tests[..] {
            return (vec![test.into()], false);
        }
        let (mut tests, mut is_guess) = (BTreeSet::new(), false);
        for side in [&raw.race.watcher, &raw.race.partner].into_iter().filter(|side| side.size != 0) {
            let (root, functions) = (thread_name(&side.root_name), namer.ancestry(&raw.modules, side));
            let is_on_stack = |test: &&&str| {
                functions
                    .iter()
                    .any(|function| function.split_once("::").is_some_and(|(_, path)| path == **test))
            };
            let candidates = self.tests.iter().filter(|test| is_root_of(&root, test));
            let found: Vec<_> =
                candidates.clone().find(is_on_stack).map_or_else(|| candidates.collect(), |test| vec![test]);
            is_guess |= found.len() > 1;
            tests.extend(found.into_iter().map(ToString::to_string));
        }
        (tests.into_iter().collect(), is_guess)
    }
}
