//! Tests that a schedule takes the same steps each time that it is run.

use std::sync::Mutex;

use crate::hunt::scheduler::{Executor, Run};
use crate::model::schedule::Schedule;
use crate::run::lock;

/// The hashes of a run's steps and of its reads.
type Trace = (u64, u64);

/// For each schedule, its test and the traces of its two runs.
static TRACES: Mutex<Vec<(String, [Trace; 2])>> = Mutex::new(Vec::new());

/// In this crate's tests, a worker calls this after each schedule.
pub(super) fn run_again(executor: &mut Executor<'_, '_>, schedule: &Schedule, first: &Run) {
    let traces = [first, &executor.run(schedule)].map(|run| (run.summary.trace, run.summary.reads_from));
    lock(&TRACES).push((executor.job.tests[0].into(), traces));
}

#[test]
fn each_schedule_leaves_the_same_trace_twice() {
    const RUNS: u32 = 40;
    let tests = [
        "c_condition",
        "c_rwlock_barrier_and_semaphores",
        "cpp_queue",
        "detached_threads_outlive_the_test",
        "hash_order_differs_between_threads",
        "philosophers_back_off",
        "relaxed_stores_travel_with_other_order",
        "rendezvous_pipeline",
        "short_timeouts_are_retried",
        "thread_local_joins_a_thread_as_it_ends",
        "unpark_comes_first_or_last",
        "weak_exchange_in_a_loop",
    ];
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("");
    let target = format!("--target-dir={}", root.join("target/tmp/schedules").display());
    let harness = crate::Harness::new()
        .manifest_path(root.join("tests/fixtures/schedules/Cargo.toml"))
        .cargo_args([&target, "--test=correct", "--quiet"])
        .args(tests.into_iter().chain(["--exact"]));
    harness.preset("weak-memory").seed(1).runs(RUNS).explore().unwrap();

    let all = lock(&TRACES);
    for test in tests {
        let pairs: Vec<_> = all.iter().filter(|(name, _)| name == test).map(|(_, pair)| pair).collect();
        assert_eq!(pairs.len(), RUNS as usize, "{test}");
        let differing = pairs.iter().filter(|[first, second]| first != second).count();
        assert_eq!(differing, 0, "schedules of {test} went another way the second time");
        assert!(pairs.iter().any(|pair| pair != &pairs[0]), "all schedules of {test} are the same");
    }
}
