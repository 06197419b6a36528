//! Opting out, filtering, and saying that a race is intended.

use crate::support::{Project, RACY, Run, until};

/// Hunts until the race has been seen and suppressed. It may never be reported.
fn suppressed(project: &Project) -> Run {
    until(|| {
        Some(project.hunt("test --lib").exiting(0))
            .filter(|run| !run.outcome.suppressed.is_empty())
            .ok_or("a hit".into())
    })
}

#[test]
fn each_kind_of_filter_hides_its_race_and_no_other() {
    let project = Project::new("", RACY);
    project.write(
        "tsan.supp",
        "\u{feff}# From another tool.\r\ndeadlock:other\r\nrace_top:demo::fir*\r\nrace:absent\r\n",
    );
    let filter = |table: &str| project.write_manifest(&format!("[package.metadata.kcsan]\n{table}"));
    filter("blacklist = [{ function = 'second', reason = 'only a statistic' }, 'absent']");
    suppressed(&project).saying("only a statistic").saying("absent");
    for table in ["whitelist = ['other']", "suppress = ['demo::*cond']", "suppressions-file = 'tsan.supp'"] {
        filter(table);
        suppressed(&project);
    }
    for table in ["whitelist = ['first', 'second']", "blacklist = ['race']", "suppress = ['other::*']"] {
        filter(table);
        project.hunt_race("test --lib");
    }
}

#[test]
fn opting_out_covers_generic_code_and_single_files() {
    let generic = "pub fn put<T>(place: usize, value: T) {\n let place = place as *mut T;\n unsafe { *place = value }\n}";
    let tests = "mod legacy;
        fn twice(put: fn(usize, u64)) {
            let place = Box::leak(Box::new(0u64)) as *mut u64 as usize;
            std::thread::scope(|scope| { scope.spawn(|| put(place, 1)); put(place, 2) });
        }
        #[test] fn in_a_package() { twice(helper::put) }
        #[test] fn in_a_file() { twice(legacy::put) }";
    let dependency = "[dependencies]\nhelper.path = 'helper'\n[package.metadata.kcsan]\n";
    let project = Project::new(dependency, tests);
    project.write("helper/Cargo.toml", "[package]\nname = 'helper'\nedition = '2021'");
    project.write("helper/src/lib.rs", generic);
    project.write("src/legacy.rs", generic);
    for (opt_out, still_racy) in [
        ("uninstrumented-packages = ['helper']", "in_a_file"),
        ("uninstrumented-paths = ['src/legacy.rs']", "in_a_package"),
    ] {
        project.write_manifest(&format!("{dependency}{opt_out}"));
        let run = project.hunt_race("test --lib --runs 20");
        assert!(run.outcome.races.iter().all(|race| race.tests == [still_racy]), "{}", run.text);
    }
}

#[test]
fn a_c_directory_can_opt_out() {
    let test = r#"extern "C" { fn count(); }
        #[test] fn in_c() { std::thread::scope(|scope| { scope.spawn(|| unsafe { count() }); unsafe { count() } }) }"#;
    let manifest = "[build-dependencies]\ncc = '1'\n[package.metadata.kcsan]\n";
    let project = Project::new(manifest, test).with_variable("CFLAGS", "-DSTEP=2");
    project.write("build.rs", r#"fn main() { cc::Build::new().file("vendor/count.c").compile("count") }"#);
    project.write("vendor/count.c", "long total;\nvoid count(void) { total += STEP; }");
    project.hunt_race("test --lib").saying("vendor/count.c:2");
    project.write_manifest(&format!("{manifest}uninstrumented-paths = ['vendor']"));
    let run = project.hunt("test --lib").exiting(0).saying("vendor");
    assert!(run.outcome.suppressed.is_empty());
}

#[test]
fn a_known_race_is_suppressed_unless_that_is_switched_off() {
    let test = "#[test] fn seqlock() {
        let cell = crossbeam_utils::atomic::AtomicCell::new((0u32, 0u32));
        std::thread::scope(|scope| {
            scope.spawn(|| (0..200).for_each(|value| cell.store((value, value))));
            (0..200).for_each(|_| _ = cell.load());
        });
    }";
    let project = Project::new("[dependencies]\ncrossbeam-utils = '0.8'", test);
    suppressed(&project).saying("known:crossbeam-atomic-cell");
    project.hunt_race("test --lib --set KCSAN_KNOWN_RACES=n");
}

#[test]
fn annotations_end_where_they_should() {
    let tests = "
        use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
        fn twice(job: impl Fn() + Sync) { std::thread::scope(|scope| { scope.spawn(&job); job() }) }
        #[test] fn racy_after_unwinding() {
            static mut VALUE: u8 = 0;
            twice(|| {
                _ = std::panic::catch_unwind(|| kcsan::data_race!(std::panic::resume_unwind(Box::new(()))));
                unsafe { VALUE = 1 }
            })
        }
        #[test] fn racy_assertion_in_a_short_safe_test() {
            let tail = AtomicU32::new(0);
            twice(|| { kcsan::assert_exclusive_writer(&tail); tail.store(1, SeqCst) })
        }
        #[test] fn assertion_under_a_lock() {
            let (lock, tail) = (std::sync::Mutex::new(()), AtomicU32::new(0));
            twice(|| {
                let _guard = lock.lock();
                let _scope = kcsan::assert_exclusive_access_scoped(&tail);
                tail.store(1, SeqCst)
            })
        }
        #[test] fn unchecked_future() {
            static mut VALUE: u8 = 0;
            #[kcsan::no_kcsan] async fn set() -> Option<u8> { unsafe { VALUE = Some(1)? }; Some(2) }
            let context = || std::task::Context::from_waker(std::task::Waker::noop());
            twice(|| assert!(std::future::Future::poll(std::pin::pin!(set()), &mut context()).is_ready()))
        }";
    let project = Project::new("[dependencies]\nkcsan = { path = $KCSAN, features = ['macros'] }", tests);
    project.expect_races("test --lib", |name| name.starts_with("racy"));
}
