//! Says why a run could not prove races by order.

use kcsan_runtime::wire::doubt;

const CAUSES: [(u32, &str); 7] = [
    (doubt::PLAIN_STD, "std has no hooks, so its accesses and locks are unseen"),
    (
        doubt::UNMARKED_CODE,
        "some code has only the compiler's hooks, which do not show its calls and assembly",
    ),
    (doubt::FOREIGN_EXECUTABLE, "a program that we did not build has loaded an instrumented library"),
    (doubt::FOREIGN_SIGNAL_HANDLER, "a library has installed a signal handler unseen"),
    (doubt::SHARED_MEMORY, "a library has mapped shared memory unseen"),
    (doubt::MEMBARRIER, "a test calls membarrier"),
    (doubt::CANCELLATION, "a test cancels a thread"),
];

pub(crate) fn warnings(doubts: u32, checks_orderings: bool) -> impl Iterator<Item = String> {
    let lost = if checks_orderings { ", which cannot check orderings" } else { "" };
    let given_up = CAUSES.iter().filter(move |(bit, _)| doubts & bit != 0);
    let forgotten = (doubts & doubt::OUT_OF_MEMORY != 0).then(|| {
        "the detector ran out of memory or of room for threads, and forgot some accesses".to_owned()
    });
    given_up
        .map(move |(_, cause)| format!("{cause}. From then on its process was left to watchpoints{lost}"))
        .chain(forgotten)
}
