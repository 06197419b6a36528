//! Says why a run could not prove races by order.

use kcsan_runtime::wire::limitation;

const CAUSES: [(u32, &str); 7] = [
    (limitation::PLAIN_STD, "std has no hooks, so its accesses and locks are unseen"),
    (
        limitation::UNMARKED_CODE,
        "some code has only the compiler's hooks, which do not show its calls and assembly",
    ),
    (limitation::FOREIGN_EXECUTABLE, "a program that we did not build has loaded an instrumented library"),
    (limitation::FOREIGN_SIGNAL_HANDLER, "a library has installed a signal handler unseen"),
    (limitation::SHARED_MEMORY, "a library has mapped shared memory unseen"),
    (limitation::MEMBARRIER, "a library or inline assembly has registered for membarrier unseen"),
    (limitation::CANCELLATION, "a test cancels a thread"),
];

/// After these, proofs go on.
const LOSSES: [(u32, &str); 2] = [
    (
        limitation::OUT_OF_MEMORY,
        "the detector ran out of memory or of room for threads, and forgot some accesses",
    ),
    (
        limitation::SHARED_CLOCKS,
        "a test used so many atomics that some shared a clock, which can hide a race",
    ),
];

pub(crate) fn warnings(limitations: u32, checks_orderings: bool) -> impl Iterator<Item = String> {
    let lost = if checks_orderings { ", which cannot check orderings" } else { "" };
    let given_up = CAUSES.iter().filter(move |(bit, _)| limitations & bit != 0);
    let lost_in_part = LOSSES.iter().filter(move |(bit, _)| limitations & bit != 0);
    given_up
        .map(move |(_, cause)| format!("{cause}. From then on its process was left to watchpoints{lost}"))
        .chain(lost_in_part.map(|&(_, loss)| loss.to_owned()))
}
