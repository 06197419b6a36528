//! The proof by order.
//!
//! **Guarantee.** Two accesses are reported only if they conflict, and neither happens before the other
//! in this execution, by the rules of C++20 and by whatever the code that we cannot see has done.
//!
//! **Argument.** The clocks hold every edge that may exist, so what they leave unordered is unordered.
//! An edge leaves a thread at a release and enters another at an acquire, and each end is one of these:
//!
//! 1. An atomic operation, a fence, a lock, a spawn or a join. All have hooks, and none is sampled. An
//!    operation and its change to the clocks are one step, under the lock of the variable.
//! 2. A system call that touches none of the program's atomics. It releases to its kernel object before it
//!    runs, and acquires from it afterwards, so it gets the clock of every call whose effect it saw. An
//!    object that another process can reach also acquires from every call that such a process could see.
//!    A futex carries order only where its word tells the two threads nothing.
//! 3. Something that is given up and handed out again: memory, a descriptor's number or a thread's handle.
//!    The new owner acquires from the old. A free leaves a marker in the shadow for this, and where it
//!    cannot, all that happens before it counts as happening before every later access.
//! 4. `membarrier`. All that precedes its end counts as happening before all that follows its start.
//! 5. Uninstrumented code: anything else that has no hooks. Our pass and the C shim tell of every call into it.
//!    The thread that goes in releases all that it knows. The one that comes out acquires all that any
//!    thread has released. While one is inside, and for what was released before it came out, every
//!    acquire does too, since uninstrumented code may have passed that on through any variable.
//! 6. Code on a short list that orders nothing, such as `memcpy` and `sleep`.
//!
//! A table that is stuck makes its thread count as uninstrumented code, atomics for which there is no room share
//! a clock, and a slot that is used again puts the new thread after the old. These only add edges. An access that is forgotten only loses a report. Memory
//! that is handed out anew has no history.
//!
//! The start and the end of memory count as writes, because the language requires every use to lie between
//! them. In Rust a plain atomic store ends a release sequence, and atomics of different sizes conflict. C gets
//! the laxer rule on both, since older standards promised the first and none speaks of the second.
//!
//! Where a process has a way to synchronise that none of this covers, it gives up these proofs and says
//! so: see `limitations`. Conflicts that are not proved go to the harness as suspects, for the watchpoints.

mod accesses;
mod atomics;
mod blame;
mod kernel;
mod lifetimes;
mod limitations;
mod mode;
mod occurrences;
mod orderings;
mod proof;
mod relaxed;
mod shared_memory;
mod shortcuts;
mod suspects;
mod threads;
mod uninstrumented;

pub use accesses::{remember, wants_every_access};
pub use atomics::{
    acquire, acquire_uninstrumented, as_weakened, atomic, clock_of_variable, compiler_fence, fence,
    is_followed, lean_atomic, note_lock, note_unlock, release, stale_load, wants_lean_atomics,
};
pub use kernel::{Futex, after_call, before_call, call_kernel};
pub use lifetimes::{
    acquire_from_last_owner, end_local, end_thread_storage, forget, free, has_unordered_history,
    mark_allocation, marks_allocations, note_unseen_allocation, unmap,
};
pub use limitations::{give_up, membarrier};
pub use mode::{
    ON, checks_accesses, expect_signals, is_in_long_test, is_on, is_test, is_tested_code,
    prepare_for_schedule, runs_tests, start,
};
pub use shared_memory::{map_shared, unmap_shared};
pub use shortcuts::{is_redundant, quick_stamp};
pub use threads::{
    abandon, after_fork, begin, end, finish_job, learn_handle, leave_routine, note_wait, take_handle,
};
pub use uninstrumented::{
    begin_uninstrumented, begin_unseen_sync, call_uninstrumented, end_uninstrumented, enter_uninstrumented,
    is_exempt, is_in_uninstrumented, is_settled, settle,
};
