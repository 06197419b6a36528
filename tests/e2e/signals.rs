//! Signal handlers, and writers that have no hooks.

use crate::support::Project;

#[test]
fn a_thread_races_with_its_own_handler_only_if_interrupts_are_watched() {
    let test = r#"
        static mut TICKS: u64 = 0;
        extern "C" fn handler(_: i32) { unsafe { TICKS += 0x101 } }
        #[test] fn interrupted() {
            unsafe { libc::signal(libc::SIGUSR1, handler as *const () as usize) };
            let worker = unsafe { libc::pthread_self() };
            let signaller = std::thread::spawn(move || (0..200).for_each(|_| {
                unsafe { libc::pthread_kill(worker, libc::SIGUSR1) };
                std::thread::sleep(std::time::Duration::from_micros(100));
            }));
            while !signaller.is_finished() { std::hint::black_box(unsafe { TICKS }); }
        }"#;
    let project = Project::new("[dependencies]\nlibc = '0.2'", test);
    project
        .hunt_race("test --lib --set KCSAN_VERBOSE=y")
        .saying("by interrupt in task")
        .saying("is the test's own");
    project.hunt("test --lib --set KCSAN_INTERRUPT_WATCHER=n").exiting(0);
}

#[test]
fn the_kernel_and_other_processes_are_unknown_origins() {
    let tests = r#"
        use std::{hint::black_box, time::Instant};
        fn for_a_while(mut step: impl FnMut()) {
            let start = Instant::now();
            while start.elapsed().as_millis() < 100 { step() }
        }
        #[test] fn kernel_fills_a_buffer() {
            static mut BUFFER: u64 = 0;
            let source = unsafe { libc::open(c"/dev/urandom".as_ptr(), libc::O_RDONLY) };
            std::thread::scope(|scope| {
                scope.spawn(|| for_a_while(|| _ = unsafe { libc::syscall(libc::SYS_read, source, &raw mut BUFFER, 8) }));
                for_a_while(|| _ = black_box(unsafe { BUFFER }));
            });
        }
        #[test] fn process_writes_shared_memory() { unsafe {
            let (access, sharing) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
            let word = libc::mmap(std::ptr::null_mut(), 8, access, sharing, -1, 0).cast::<u64>();
            if libc::fork() == 0 {
                for_a_while(|| *word += 1);
                libc::_exit(0);
            }
            for_a_while(|| _ = black_box(*word));
        } }"#;
    let project = Project::new("[dependencies]\nlibc = '0.2'", tests);
    assert!(project.expect_races("test --lib", |_| true).iter().all(|race| race.accesses.len() == 1));
    project.hunt("test --lib --set KCSAN_REPORT_RACE_UNKNOWN_ORIGIN=n").exiting(0);
}

#[test]
fn only_a_recursion_that_overflows_without_hooks_overflows_with_them() {
    let tests = r#"
        use std::hint::black_box;
        struct Node(Option<Box<Node>>, u64);
        #[inline(never)] fn fold(node: &Node) -> u64 { node.0.as_deref().map_or(0, fold).rotate_left(1) ^ node.1 }
        #[test] fn finite() {
            let list = (0..100_000).fold(None, |next, value| Some(Box::new(Node(next, value))));
            black_box(fold(Box::leak(list.unwrap())));
        }
        #[inline(never)] fn descend() -> u64 { if black_box(true) { black_box(descend()) + 1 } else { 0 } }
        #[test] fn endless() { descend(); }"#;
    let project = Project::new("[profile.release]\ndebug = true", tests);
    project.hunt("test --lib --release --runs 1 finite").exiting(0);
    let run = project.hunt("test --lib --release --runs 1 endless").exiting(101);
    run.saying("has overflowed its stack").saying("SIGABRT").saying("demo::descend");
}
