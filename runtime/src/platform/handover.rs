//! What the scheduler needs in order to pass the turn between threads, and between processes.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicUsize};

use super::libc::pthread_self;
use super::processor::{call, syscall};
use super::syscall::{process_id, thread_id};

const WAIT: usize = 0;
const WAKE: usize = 1;
const PRIVATE: usize = 128;

/// Sleeps while `word` holds `value`. Only a thread of this process can wake it.
pub fn wait_for_ever(word: &AtomicU32, value: u32) {
    // SAFETY: it reads the word.
    unsafe { syscall(call::FUTEX, [word.as_ptr() as usize, WAIT | PRIVATE, value as usize]) };
}

/// Sleeps while `word` holds `value`, for less than a second if there is a limit.
pub fn wait_shared(word: *const AtomicU32, value: u32, nanoseconds: Option<u64>) {
    let time = nanoseconds.map(|nanoseconds| [0, nanoseconds]);
    let time = time.as_ref().map_or(0, |time| time.as_ptr() as usize);
    // SAFETY: it only reads, and fails on a bad address.
    unsafe { syscall(call::FUTEX, [word as usize, WAIT, value as usize, time]) };
}

/// Returns how many it has woken, in any process.
pub fn wake_shared_at(address: usize, most: u32) -> u32 {
    // SAFETY: it touches no memory.
    unsafe { syscall(call::FUTEX, [address, WAKE, most as usize]) }.max(0) as u32
}

/// Returns when the thread has left the kernel too. `handle` is its `pthread_t`.
pub fn await_thread_exit(handle: usize, id: u32) {
    const SEARCHED_BYTES: usize = 1024;
    const PATIENCE_NS: u64 = 500_000;
    /// Where in its descriptor libc keeps a thread's id. Relaxed: every thread would find the same.
    static OFFSET: AtomicUsize = AtomicUsize::new(0);
    if OFFSET.load(Relaxed) == 0 {
        let (own, id) = (pthread_self(), thread_id());
        // SAFETY: glibc's descriptor of a thread is larger than that.
        let holds_id = |offset: &usize| unsafe { ((own + offset) as *const u32).read_volatile() } == id;
        OFFSET.store((0..SEARCHED_BYTES).step_by(4).find(holds_id).unwrap_or(0), Relaxed);
    }
    let (word, is_known) = ((handle + OFFSET.load(Relaxed)) as *const AtomicU32, OFFSET.load(Relaxed) != 0);
    loop {
        // The kernel clears the id and wakes its waiters as the thread ends.
        wait_shared(word, id, Some(PATIENCE_NS));
        // SAFETY: only a join or a later thread frees the descriptor, and no other thread is running.
        // Relaxed: the system call has ordered it.
        let is_cleared = is_known && unsafe { (*word).load(Relaxed) } != id;
        // SAFETY: signal 0 is only a question.
        if is_cleared || unsafe { syscall(call::TGKILL, [process_id() as usize, id as usize]) } != 0 {
            return;
        }
    }
}

/// How often this thread has blocked.
pub fn voluntary_context_switches() -> u64 {
    const THIS_THREAD: usize = 1;
    let mut usage = [0u64; 18];
    // SAFETY: it writes one `rusage`.
    unsafe { syscall(call::GETRUSAGE, [THIS_THREAD, usage.as_mut_ptr() as usize]) };
    usage[16]
}
