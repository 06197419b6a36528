//! The order in which a binary's tests get their further runs.

use std::collections::BTreeMap;
use std::time::Duration;

use super::state::TestState;

/// Unordered suspects go first, then the fewest runs, then ordered suspects, then the shortest run.
/// The last field is the test's place in the binary.
type Priority = (bool, u32, bool, Duration, usize);

#[derive(Default)]
pub(super) struct Queue<'a> {
    waiting: BTreeMap<Priority, TestState<'a>>,
    retired: BTreeMap<usize, TestState<'a>>,
}

impl<'a> Queue<'a> {
    pub(super) fn new(tests: impl Iterator<Item = TestState<'a>>) -> Self {
        let mut queue = Self::default();
        tests.enumerate().for_each(|(place, state)| queue.push(place, state));
        queue
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn push(&mut self, place: usize, state: TestState<'a>) {
        let spent = state.spent();
        self.waiting
            .insert((!spent.has_unordered, spent.runs, !spent.has_ordered, spent.next_run, place), state);
    }

    pub(super) fn pop(&mut self) -> Option<(usize, TestState<'a>)> {
        self.waiting.pop_first().map(|((.., place), state)| (place, state))
    }

    pub(super) fn retire(&mut self, place: usize, state: TestState<'a>) {
        self.retired.insert(place, state);
    }

    /// Takes out all tests, in the order of their places.
    pub(super) fn drain(&mut self) -> Vec<TestState<'a>> {
        while let Some((place, state)) = self.pop() {
            self.retire(place, state);
        }
        std::mem::take(&mut self.retired).into_values().collect()
    }
}
