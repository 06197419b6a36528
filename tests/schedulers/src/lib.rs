//! The same small programs for three schedulers. With no feature they use std's types, for `cargo kcsan explore`.
#![cfg(test)]

/// Makes a test of each function.
macro_rules! programs {
    ($($(#[$comment:meta])* fn $name:ident() $body:block)*) => {
        $($(#[$comment])* #[test] fn $name() { crate::check(|| $body) })*
    };
}

mod correct;
#[cfg(any(feature = "loom", feature = "shuttle"))]
mod peer;
mod rare_schedules;
mod stale_reads;

#[cfg(not(any(feature = "loom", feature = "shuttle")))]
use std as tool;
use std::sync::Arc;

#[cfg(feature = "loom")]
use loom as tool;
#[cfg(any(feature = "loom", feature = "shuttle"))]
use peer::check;
#[cfg(feature = "shuttle")]
use shuttle as tool;
use tool::sync::atomic::{AtomicUsize, fence};
use tool::sync::{Condvar, Mutex, RwLock, mpsc};
use tool::thread;

#[cfg(not(any(feature = "loom", feature = "shuttle")))]
fn check(program: fn()) {
    program();
}

fn zeros<const N: usize>() -> [AtomicUsize; N] {
    std::array::from_fn(|_| AtomicUsize::new(0))
}

/// Runs `work` in so many threads, and gives each its number. loom has no scoped threads.
fn each<S: Send + Sync + 'static, R: Send + 'static>(
    threads: usize,
    state: S,
    work: fn(&S, usize) -> R,
) -> (Arc<S>, Vec<R>) {
    let state = Arc::new(state);
    let spawn = |number| {
        let state = state.clone();
        thread::spawn(move || work(&state, number))
    };
    let threads: Vec<_> = (0..threads).map(spawn).collect();
    (state, threads.into_iter().map(|thread| thread.join().unwrap()).collect())
}
