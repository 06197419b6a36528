//! Picks the locks from all that a thread had acquired, by the code that acquired each.

use kcsan_runtime::wire::{self, Operation};

use super::frames::{FrameSource, is_atomic_type, trim};
use crate::base::function_name::plain;
use crate::model::{Frame, Lock};

const LOCK_FILES: [&str; 4] =
    ["/sync/mutex/", "/sync/rwlock/", "/locks/futex_mutex.rs", "/locks/futex_rwlock.rs"];
const PARKING_LOT: [&str; 2] = ["parking_lot::raw_mutex::", "parking_lot::raw_rwlock::"];

/// Returns `None` if no lock is found and the thread may have held one nonetheless.
pub(super) fn of(acquisitions: &wire::Acquisitions, source: &mut FrameSource<'_>) -> Option<Vec<Lock>> {
    let (mut locks, mut is_complete) = (Vec::new(), acquisitions.is_complete != 0);
    for acquisition in acquisitions.all.iter().take(acquisitions.count as usize) {
        let mut frames = source.frames(acquisition.stack.addresses());
        frames.drain(..frames.iter().take_while(|frame| is_atomic_type(frame)).count());
        let Some(innermost) = frames.first() else { continue };
        let is_posix = acquisition.operation == Operation::NONE;
        if !is_posix && !is_in_lock(innermost) {
            // It may be a lock of the program's own making.
            is_complete &= innermost.is_std() || !plain(&innermost.function).to_lowercase().contains("lock");
            continue;
        }
        let inside = frames.iter().take_while(|frame| is_in_library(frame)).count();
        let taken_by = match frames[..inside].last() {
            Some(called) => last_segments(&called.function),
            None => "a pthread call".into(),
        };
        // A blocking call that fails at first has the lock by the time that it returns.
        if acquisition.operation == Operation::FAILED_COMPARE_EXCHANGE && taken_by.contains("try_") {
            is_complete &= !taken_by.ends_with("_for") && !taken_by.ends_with("_until");
            continue;
        }
        frames.drain(..inside);
        // libtest holds a lock of its own for as long as a test runs.
        if frames.is_empty() {
            is_complete &= acquisition.stack.addresses().count() < acquisition.stack.0.len();
            continue;
        }
        trim(&mut frames);
        let variable = source.symbols.variable(source.modules, acquisition.address);
        locks.push(Lock { address: acquisition.address, variable, taken_by, frames });
    }
    (is_complete || !locks.is_empty()).then_some(locks)
}

fn is_in_lock(frame: &Frame) -> bool {
    let file = frame.file.as_deref().unwrap_or_default();
    (frame.is_std() && LOCK_FILES.iter().any(|part| file.contains(part)))
        || PARKING_LOT.iter().any(|path| frame.function.trim_start_matches('<').starts_with(path))
}

fn is_in_library(frame: &Frame) -> bool {
    let function = frame.function.trim_start_matches('<');
    frame.is_std()
        || ["parking_lot::", "parking_lot_core::", "lock_api::", "__gthread_"]
            .iter()
            .any(|path| function.starts_with(path))
}

/// `std::sync::poison::mutex::Mutex<T>::lock` becomes `Mutex::lock`.
fn last_segments(function: &str) -> String {
    let name = plain(function);
    let start = name.rmatch_indices("::").nth(1).map_or(0, |(at, _)| at + 2);
    name[start..].replace('>', "")
}
