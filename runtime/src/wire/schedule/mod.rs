//! What the harness and the scheduler tell each other.
//!
//! They take turns. The harness writes a [`Request`] and counts up `requested`. The test process forks, the
//! child runs that schedule and fills in the [`Summary`], and the parent counts up `answered`.

mod step;

use core::cell::UnsafeCell;
use core::sync::atomic::AtomicU32;

pub use step::{Action, SiteRecord, Step, SwitchReason, WaitKind};

use super::plain::Plain;

/// A schedule may start so many threads in all.
pub const MOST_THREADS: usize = 4096;
pub const MOST_DECISIONS: usize = 1 << 16;

/// Values of [`Plan::scheduling`](super::Plan::scheduling).
pub mod mode {
    /// The kernel schedules the threads.
    pub const OFF: u32 = 0;
    /// The process forks once for each request.
    pub const FORKING: u32 = 1;
    /// The process itself runs the one request that is there, so that a debugger can follow it.
    pub const ONCE: u32 = 2;
}

/// Plain data that only the side whose turn it is writes.
#[repr(transparent)]
pub struct Turn<T>(UnsafeCell<T>);

// SAFETY: `get` hands out only a raw pointer, whose user answers for taking turns.
unsafe impl<T> Sync for Turn<T> {}

impl<T> Turn<T> {
    pub fn get(&self) -> *mut T {
        self.0.get()
    }
}

#[repr(C, align(4096))]
pub struct Exchange {
    /// Both are futexes, and their `Release` stores pass the turn.
    pub requested: AtomicU32,
    pub answered: AtomicU32,
    /// The child that runs the schedule, or 0.
    pub process: AtomicU32,
    /// How it ended, as `waitpid` has it.
    pub wait_status: AtomicU32,
    /// Changes for as long as the child gets on.
    pub heartbeat: AtomicU32,
    /// The kernel's id of the thread that is running.
    pub running: AtomicU32,
    pub request: Turn<Request>,
    pub summary: Turn<Summary>,
    /// The decisions that the child has taken, in order.
    pub decisions: Turn<[Decision; MOST_DECISIONS]>,
    /// The decisions that it is to take under [`Strategy::SCRIPT`], by thread and step.
    pub script: Turn<[Decision; MOST_DECISIONS]>,
    pub sites: SiteTable,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Strategy(pub u32);

impl Strategy {
    pub const SCRIPT: Self = Self(0);
    pub const RANDOM_WALK: Self = Self(1);
    pub const POS: Self = Self(2);
    pub const PCT: Self = Self(3);
    pub const SITE_DELAY: Self = Self(4);
}

/// One schedule to run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Request {
    pub strategy: Strategy,
    /// For the strategy.
    pub seed: u32,
    /// For the random bytes that the program asks for.
    pub entropy: u32,
    /// How many preemption points the schedule is likely to have.
    pub expected_points: u32,
    /// Nonzero to preempt at every step, and not only at the sites marked [`SiteTable::PREEMPTIBLE`].
    pub preempts_everywhere: u32,
    /// The sites of [`Strategy::SITE_DELAY`], or zeros.
    pub delayed_sites: [u32; 3],
    /// The [`Side::site`](super::Side::site) of an access to set a watchpoint at, one of the constants below, or 0.
    pub watched_site: u32,
    /// How long a thread may be kept from running while timeouts fire.
    pub early_timeout_us: u32,
    /// After so many steps that find nothing new, a thread gives way.
    pub spin_limit: u32,
    /// After so many steps in which all threads spin, time starts to fly.
    pub patience: u32,
    /// How much real time may go into waiting for something outside the process that we do not know of.
    pub real_wait_ms: u32,
    pub most_steps: u32,
    /// The number of the first step to log, counted from 1. With 0, none is logged.
    pub logs_from: u32,
    pub script_length: u32,
}

impl Request {
    pub const ANY_SITE: u32 = u32::MAX;
    /// The first executions of each site that has a target are watched.
    pub const TARGETED_SITES: u32 = Self::ANY_SITE - 1;
}

/// What a schedule does where it departs from the default.
///
/// By default a thread runs until it blocks or spins, the one that has waited longest comes next, and
/// each load reads the newest store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Decision {
    /// Threads are numbered in the order of their creation.
    pub thread: u16,
    pub choice: Choice,
    /// Each thread counts its own steps, so a decision keeps its place when an earlier one is dropped.
    pub step: u32,
    pub value: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Choice(pub u16);

impl Choice {
    /// The thread `value` runs next.
    pub const SWITCH: Self = Self(0);
    /// Of several waiters, the thread `value` is woken.
    pub const WAKE: Self = Self(1);
    /// `value` nanoseconds pass.
    pub const DELAY: Self = Self(2);
    /// The load misses the newest `value` stores.
    pub const STALE_READ: Self = Self(3);
    /// The weak compare-exchange fails though it finds what it expects.
    pub const SPURIOUS_FAILURE: Self = Self(4);
    /// A watchpoint holds the thread before its access number `value` after the step.
    pub const HOLD: Self = Self(5);
}

/// Why the scheduler ended a process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Stop(pub u32);

impl Stop {
    /// It did not: the process exited or crashed.
    pub const NONE: Self = Self(0);
    pub const DEADLOCK: Self = Self(1);
    /// Every thread that can run spins, and each has had its turn.
    pub const SPIN: Self = Self(2);
    pub const TOO_MANY_STEPS: Self = Self(3);
    pub const TOO_MANY_THREADS: Self = Self(4);
    /// A thread that the scheduler does not hold has run instrumented code.
    pub const FOREIGN_THREAD: Self = Self(5);
    /// A signal handler has run on a thread that the scheduler was holding back.
    pub const SIGNAL: Self = Self(6);
    /// All threads wait, and something that we cannot see may have ended one of the waits.
    pub const UNSEEN_WAKE: Self = Self(7);
    /// Uninstrumented code has blocked while other threads were held back.
    pub const UNSEEN_WAIT: Self = Self(8);
    /// The test stages a race with `Contest`, which needs real threads.
    pub const CONTEST: Self = Self(9);
    /// The test cancels a thread, or uses a kind of futex that the scheduler lacks.
    pub const UNSUPPORTED_CALL: Self = Self(10);
}

/// What came of a schedule. It is kept up to date, so that it outlives a crash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Summary {
    /// A hash of the thread and the site of every step, in order.
    pub trace: u64,
    /// A hash of which write each operation saw. Schedules that differ only in unrelated steps share it.
    pub reads_from: u64,
    pub stop: Stop,
    /// Without those in which all threads spun.
    pub steps: u32,
    pub preemption_points: u32,
    pub threads: u32,
    /// It may exceed [`MOST_DECISIONS`], and the rest is then lost.
    pub decisions: u32,
    pub holds: u32,
    /// Nonzero if something that runs in real time had a say: another process, a library's thread or a signal.
    pub met_outside: u32,
    /// The last step that an endless loop would not take: one that read a clock, waited for a time or used new memory.
    pub last_hopeful_step: u32,
}

// SAFETY: integers and arrays of them, laid out by `repr(C)` with no gaps.
unsafe impl Plain for Request {}

/// What is known of each site at which a thread has taken a step. It lasts from schedule to schedule.
///
/// An entry is a key with flags in its low bits. Only the side whose turn it is uses them, so they are `Relaxed`.
#[repr(transparent)]
pub struct SiteTable(pub [AtomicU32; 1 << 13]);

impl SiteTable {
    /// The runtime has logged the site's stack.
    pub const LOGGED: u32 = 1;
    /// The runtime has seen it touch an address that another thread touches too.
    pub const CONTENDED: u32 = 2;
    /// The harness wants threads preempted there.
    pub const PREEMPTIBLE: u32 = 4;
    pub const FLAGS: u32 = 7;

    /// The place of the key's entry, which is made if it is new. `None` if the table is crowded.
    pub fn index_of(&self, key: u32) -> Option<usize> {
        use core::sync::atomic::Ordering::Relaxed;
        const PROBES: usize = 32;
        let mut places = (0..PROBES).map(|probe| ((key >> 19) as usize + probe) % self.0.len());
        let index = places.find(|&index| [key, 0].contains(&(self.0[index].load(Relaxed) & !Self::FLAGS)))?;
        if self.0[index].load(Relaxed) == 0 {
            self.0[index].store(key, Relaxed);
        }
        Some(index)
    }
}
