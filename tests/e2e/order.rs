//! The proof by order: correct programs that try to make it lie, and races that try to hide from it.

use std::collections::BTreeSet;

use kcsan_harness::{Outcome, Proof, Race};

use crate::support::{Project, Run, until};

const HINT: &str = "`cargo kcsan --preset weak-memory` checks them";

fn litmus() -> Project {
    Project::fixture("litmus").with_target("hard")
}

fn line(rest: &str) -> String {
    format!("test --fresh --features hard {rest}")
}

fn races_of<'a>(races: &'a [Race], test: &'a str) -> impl Iterator<Item = &'a Race> {
    races.iter().filter(move |race| race.tests.iter().any(|name| name == test))
}

/// One at a time, since a neighbour's unknown code would add the order that a fault has lost.
fn expect_silence(profile: &str) {
    let project = litmus().with_target(&format!("hard{profile}"));
    let all = project.hunt(&line(&format!("{profile} --test lies --runs 1"))).exiting(0);
    let names = all.outcome.tests.iter().map(|test| &test.name);
    let alone: Vec<&String> = names.filter(|name| name.starts_with("alone::")).collect();
    assert!(!alone.is_empty(), "{}", all.text);
    for preset in ["strict", "weak-memory"] {
        let check = |rest: &str| {
            project.expect_races(&line(&format!("{profile} --preset {preset} --runs 1 {rest}")), |_| false)
        };
        check("--test lies --test hard_clean -- --test-threads=1 --skip alone::");
        alone.iter().for_each(|name| drop(check(&format!("--test lies -- --exact {name}"))));
    }
}

#[test]
fn correct_code_is_silent() {
    expect_silence("");
}

#[test]
fn correct_code_is_silent_when_optimised() {
    expect_silence("--release");
}

#[test]
fn distant_and_hidden_races_are_found() {
    litmus().expect_races(&line("--test hard_racy --test hidden"), |_| true);
    // Only a schedule that the test does not take by itself has no order between these.
    let on_real_threads =
        litmus().hunt(&line("--test hidden --runs 1 both_take_one_lock_in_between")).outcome;
    assert!(on_real_threads.races.iter().all(|race| race.proof == Proof::Witness));
}

#[test]
fn calls_whose_effect_is_known_leave_the_proof_by_order() {
    let mut missing = vec![
        "cxx_containers",
        "cxx_deletes_what_was_just_read",
        "cxx_threads",
        "c11_threads",
        "pthread_once",
    ];
    until(|| {
        let run = litmus().hunt_race(&line("--test hidden --runs 1 -- --test-threads=1 through_libraries"));
        missing.retain(|name| {
            !races_of(&run.outcome.races, &format!("through_libraries::{name}"))
                .any(|race| race.proof == Proof::Order)
        });
        if missing.is_empty() { Ok(()) } else { Err(missing.join(", ")) }
    });
}

#[test]
fn order_through_the_kernel_and_libc_is_followed() {
    for preset in ["strict", "weak-memory"] {
        let line = format!(
            "test --fresh --preset {preset} --runs 1 --test system_clean --test counting -- --test-threads=1"
        );
        Project::fixture("shapes").expect_races(&line, |_| false);
    }
}

#[test]
fn races_across_the_kernel_and_inside_libc_are_proved_by_order() {
    let mut proved = BTreeSet::new();
    until(|| {
        let line = "test --fresh --preset weak-memory --runs 1 --test system_racy -- --test-threads=1";
        let Outcome { tests, races, .. } = Project::fixture("shapes").hunt_race(line).outcome;
        proved
            .extend(races.into_iter().filter(|race| race.proof == Proof::Order).flat_map(|race| race.tests));
        let missing: Vec<String> =
            tests.into_iter().map(|test| test.name).filter(|name| !proved.contains(name)).collect();
        if missing.is_empty() { Ok(()) } else { Err(missing.join(", ")) }
    });
}

#[test]
fn hidden_orderings_are_proved_by_order_and_blamed() {
    let suites = line("--preset weak-memory --test hard_orderings --test hidden_orderings");
    let races = litmus().expect_races(&suites, |name| name != "a_neighbour_that_is_innocent");
    assert!(races.iter().all(|race| serde_json::to_value(race).unwrap()["proof"] == "order"));
    for (test, operation, needs, source) in [
        ("relay_in_the_middle_is_relaxed", "load", "Acquire", "flag.load(order)"),
        ("the_third_of_four_relays_stores_relaxed", "store", "Release", "flags[2].store(true, Relaxed)"),
    ] {
        let race = races_of(&races, test).next().unwrap();
        let [blame] = &race.blame[..] else { panic!("{race}") };
        assert_eq!(
            [&blame.operation, &blame.ordering, &blame.needs],
            [operation, "Relaxed", needs],
            "{race}"
        );
        assert!(blame.top().unwrap().source.as_ref().unwrap().contains(source), "{race}");
    }
}

#[test]
fn strict_blames_no_ordering_and_names_the_preset_that_does() {
    litmus().hunt(&line("--test hard_orderings --runs 1")).exiting(0).saying(HINT);
    litmus()
        .hunt(&line("--test hard_clean --runs 1 lock_of_a_c_stream --preset weak-memory"))
        .exiting(0)
        .not_saying(HINT);
}

/// The limit is the tests' alone. It leaves the shadow less room than the test touches.
#[test]
fn a_race_is_proved_under_a_limit_on_memory() {
    let runner = "target.'cfg(unix)'.runner = ['sh', '-c', 'ulimit -v 200000 && exec \"$@\"', 'sh']";
    let run = until(|| {
        let mut command = litmus().command(&line("--test hard_racy much_memory_touched_in_between"));
        let run = Run::of(command.args(["--config", runner]));
        if run.code == Some(66) { Ok(run) } else { Err(run.exiting(0).text) }
    });
    run.saying("forgot");
}

/// Link-time optimisation may inline the lock into code that has hooks.
#[test]
fn the_lock_of_a_package_that_opts_out_still_orders() {
    let manifest = "[dependencies]\nspin = { path = 'spin' }\n[profile.release]\nlto = true
        [package.metadata.kcsan]\nuninstrumented-packages = ['spin']";
    let tests = "static mut COUNT: u32 = 0;
        fn twice(job: fn()) { std::thread::scope(|scope| { scope.spawn(job); scope.spawn(job); }) }
        #[test] fn guarded() { twice(|| { spin::lock(); unsafe { COUNT += 1 }; spin::unlock() }) }
        static mut LOOSE: u32 = 0;
        #[test] fn racy() { twice(|| { spin::lock(); spin::unlock(); unsafe { LOOSE += 1 } }) }";
    let lock = "use std::sync::atomic::{fence, AtomicBool, Ordering::*};
        static HELD: AtomicBool = AtomicBool::new(false);
        #[inline(never)] pub fn lock() { while HELD.swap(true, Relaxed) {} fence(Acquire) }
        pub fn unlock() { HELD.store(false, Release) }";
    let project = Project::new(manifest, tests);
    project.write("spin/Cargo.toml", "[package]\nname = 'spin'\nedition = '2021'");
    project.write("spin/src/lib.rs", lock);
    project.expect_races("test --lib --release --preset weak-memory", |name| name == "racy");
}

#[test]
fn a_write_that_lacks_a_posix_lock_is_held_in_the_first_schedule() {
    let test = r#"
        unsafe extern "C" { fn pthread_mutex_lock(_: *mut [u64; 8]); fn pthread_mutex_unlock(_: *mut [u64; 8]); }
        static mut LOCK: [u64; 8] = [0; 8];
        static mut TOTAL: u64 = 0;
        fn locked(work: fn()) { unsafe { pthread_mutex_lock(&raw mut LOCK); work(); pthread_mutex_unlock(&raw mut LOCK) } }
        fn early() { unsafe { TOTAL += 1 }; locked(|| ()) }
        fn late() { std::thread::sleep(std::time::Duration::from_millis(50)); locked(|| unsafe { TOTAL += 1 }) }
        #[test] fn counts() { std::thread::scope(|scope| { scope.spawn(early); scope.spawn(late); }) }"#;
    let project = Project::new("", test);
    for seed in 1..=4 {
        project.hunt(&format!("test --lib --runs 2 --seed {seed} -- --test-threads 1")).exiting(66);
    }
}
