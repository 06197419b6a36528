//! Prepares the judged tests for the search: which can run together, and whose each suspect is.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::evidence::naming::thread_name;
use crate::hunt::data::{Job, RawSuspect, TOGETHER, Test, TestIndex, Tested};
use crate::model::{Status, TestResult};

/// The part of `whole` that passes. Ignored tests stay in, so that the user's filters may still choose it.
pub(super) fn passing<'a>(whole: &Job<'a>, tests: &[Test<'a>]) -> Option<Job<'a>> {
    let passes = |test: &&Test<'_>| match test.result.status {
        Status::Passed => !test.is_done,
        status => status == Status::Ignored,
    };
    let passing: HashSet<&str> = tests.iter().filter(passes).map(|test| &*test.result.name).collect();
    let tests = whole.tests.iter().copied().filter(|test| passing.contains(test));
    whole.only(tests.collect()).split().into_iter().next()
}

/// Adds the entry that stands for the races between tests, if two of them can run at once.
pub(super) fn add_together(tested: &mut Tested<'_>, result: TestResult) {
    let is_listed = tested.tests.iter().any(Test::is_together);
    tested.tests.extend(tested.whole.clone().filter(|whole| whole.at_once() > 1 && !is_listed).map(|job| {
        Test {
            job,
            result: TestResult { runs: 1, ..result },
            first_run: tested.elapsed,
            has_threads: false,
            is_exclusive: false,
            is_searched: false,
            is_done: false,
            suspects: Vec::new(),
        }
    }));
}

/// Gives each suspect to its tests. It comes with the name of its test if that ran alone.
pub(super) fn share_out<'a>(
    tested: &mut Tested<'a>,
    suspects: Vec<(Option<&'a str>, RawSuspect)>,
    index: &TestIndex<'a>,
) {
    /// A test is timed by libtest's output, which we may be late to read.
    const TIMING_ERROR: Duration = Duration::from_millis(100);
    let places: HashMap<String, usize> =
        tested.tests.iter().map(|test| test.result.name.clone()).zip(0..).collect();
    for (alone, (suspect, modules)) in suspects {
        let roots = [suspect.first, suspect.second].map(|side| thread_name(&side.root_name));
        let owners = match (alone, index.behind(&roots)) {
            (Some(test), _) => vec![test],
            (None, tests) if tests.len() == 1 || (roots[0] == roots[1] && !tests.is_empty()) => tests,
            _ => vec![TOGETHER],
        };
        for &place in owners.iter().filter_map(|&owner| places.get(owner)) {
            let (test, mut suspect) = (&mut tested.tests[place], suspect);
            // The runtime counts the gap from the site's first use, which may have been by another test.
            let longest = tested.elapsed.min(test.first_run + TIMING_ERROR).as_micros();
            suspect.gap_us = suspect.gap_us.min(longest.try_into().unwrap_or(u32::MAX));
            test.suspects.push((suspect, modules.clone()));
        }
    }
}
