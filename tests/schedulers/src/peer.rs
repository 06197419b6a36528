//! Runs a program under loom or shuttle until it fails or its time is up, and prints how far the search came.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

static SCHEDULES: AtomicU64 = AtomicU64::new(0);

fn variable(name: &str) -> u64 {
    std::env::var(name).expect(name).parse().expect(name)
}

/// Ends the process, since neither tool always survives the unwinding of a failed schedule.
fn finish(verdict: &str, start: Instant) -> ! {
    println!("\nresult: {verdict} {} {}", SCHEDULES.load(Relaxed), start.elapsed().as_secs_f64());
    std::process::exit(0)
}

pub fn check(program: fn()) {
    let (start, limit) = (Instant::now(), Duration::from_secs(variable("SECONDS")));
    search(move || {
        if start.elapsed() > limit {
            finish("passed", start);
        }
        // shuttle installs a hook of its own as it starts, so ours must come later.
        if SCHEDULES.fetch_add(1, Relaxed) == 0 {
            std::panic::set_hook(Box::new(move |panic| {
                // loom ends its coroutines with a panic that has no message.
                if panic.payload_as_str().is_some() {
                    println!("{panic}");
                    finish("failed", start);
                }
            }));
        }
        program();
    });
    finish("passed", start)
}

#[cfg(feature = "loom")]
fn search(program: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    // loom fails a longer schedule, so the default of 1,000 would pass for a found bug.
    builder.max_branches = 20_000;
    builder.check(program);
}

#[cfg(feature = "shuttle")]
fn search(program: impl Fn() + Send + Sync + 'static) {
    use shuttle::scheduler::{PctScheduler, RandomScheduler};
    use shuttle::{Config, Runner};

    let (seed, config) = (variable("SEED"), Config::new());
    match variable("PCT_DEPTH") as usize {
        0 => Runner::new(RandomScheduler::new_from_seed(seed, usize::MAX), config).run(program),
        depth => Runner::new(PctScheduler::new_from_seed(seed, depth, usize::MAX), config).run(program),
    };
}
