//! Which test a thread belongs to. libtest names each test's thread, and the runtime hands that name down.

use std::collections::{BTreeSet, HashMap};

use kcsan_runtime::wire::ThreadName;
use kcsan_runtime::wire::registry::{Registry, cut_name, logged_name};

use crate::evidence::naming::{Namer, thread_name};
use crate::run::events::RawRace;

/// If more tests than this share the start of a name, we make no guess among them.
const MOST_GUESSED: usize = 64;

/// The tests of a binary.
pub(crate) struct TestIndex<'a> {
    /// Each test is also listed under the start of its name, since the runtime may not know the rest.
    by_root: HashMap<String, Vec<&'a str>>,
    places: HashMap<&'a str, usize>,
}

fn roots_of(test: &str) -> BTreeSet<ThreadName> {
    [logged_name(test.as_bytes()), cut_name(test.as_bytes())].into()
}

/// Whether the test has started a thread or a process, set a signal handler, or waited for a thread.
pub(crate) fn is_concurrent(registry: &Registry, test: &str) -> bool {
    registry.is_concurrent(&logged_name(test.as_bytes()))
        || (registry.whole_name(&logged_name(test.as_bytes())).next().is_none()
            && registry.is_concurrent(&cut_name(test.as_bytes())))
}

impl<'a> TestIndex<'a> {
    pub(crate) fn new(tests: impl IntoIterator<Item = &'a str>) -> Self {
        let places: HashMap<&str, usize> = tests.into_iter().zip(0..).collect();
        let mut by_root: HashMap<String, Vec<&str>> = HashMap::new();
        for (&test, root) in
            places.keys().flat_map(|test| roots_of(test).into_iter().map(move |root| (test, root)))
        {
            by_root.entry(thread_name(&root)).or_default().push(test);
        }
        by_root.retain(|_, tests| tests.len() <= MOST_GUESSED);
        Self { by_root, places }
    }

    /// The tests that may have started threads with these root names, each once and in the order of the list.
    pub(crate) fn behind(&self, roots: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<&'a str> {
        let mut tests = Vec::new();
        for root in roots {
            let named = self.places.get_key_value(root.as_ref()).map(|(test, _)| std::slice::from_ref(test));
            tests.extend(named.or(self.by_root.get(root.as_ref()).map(Vec::as_slice)).unwrap_or_default());
        }
        tests.sort_unstable_by_key(|test| self.places[test]);
        tests.dedup();
        tests
    }

    /// The tests that made a race's accesses, sorted, and whether that is a guess.
    pub(crate) fn racing(&self, raw: &RawRace, namer: &mut Namer) -> (Vec<String>, bool) {
        let (mut tests, mut is_guess) = (BTreeSet::new(), false);
        for side in [&raw.race.watcher, &raw.race.partner].into_iter().filter(|side| side.size != 0) {
            let [running, spawning] = [&side.stack, &side.spawned_at].map(|stack| {
                let functions = namer.functions(&raw.modules, stack);
                let test =
                    |function: &String| Some(*self.places.get_key_value(function.split_once("::")?.1)?.0);
                functions.iter().filter_map(test).collect::<Vec<&str>>()
            });
            let roots = self.behind([thread_name(&side.root_name)]);
            let found = match (running.iter().find(|test| roots.contains(test)), running.last()) {
                (Some(&test), _) => vec![test],
                // A pool's thread works for other tests than the one that started it.
                (None, Some(&test))
                    if !spawning.contains(&test) && (roots.is_empty() || !spawning.is_empty()) =>
                {
                    vec![test]
                }
                _ => spawning
                    .iter()
                    .find(|test| roots.contains(test))
                    .map_or(roots.clone(), |&test| vec![test]),
            };
            is_guess |= found.len() > 1;
            tests.extend(found.into_iter().map(str::to_owned));
        }
        (tests.into_iter().collect(), is_guess)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_name_picks_one_test_and_its_start_picks_all() {
        let tests = ["a_long_module::second", "a_long_module::first", "short"];
        let index = TestIndex::new(tests);
        assert_eq!(index.behind([thread_name(&logged_name(tests[1].as_bytes()))]), tests[1..2]);
        assert_eq!(index.behind(["short", "a_long_module::", "main"]), tests);
    }
}
