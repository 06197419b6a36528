//! The memory that an instrumented process shares with the harness: a *session*.
//!
//! It is a [`Header`], which says what to do, followed by a log of records, which says what was
//! seen. A record outlives a crash from the moment it is written. Both ends come from one build of
//! the tool, which [`MAGIC`] checks, so the format is free to change.

mod context;
mod control;
mod kind;
mod plain;
pub mod postmortem;
mod records;
pub mod registry;
pub mod schedule;
mod settings;
mod stack;

use core::mem::size_of;
use core::sync::atomic::{AtomicU32, AtomicU64};

pub use context::*;
pub use control::{COUNTER_NAMES, Control, Counter, FilterText, Refusal};
pub use kcsan_abi::{MARKER, Order};
pub use kind::{Kind, Operation};
pub use plain::Plain;
pub use records::*;
pub use settings::{Settings, flag};
pub use stack::{ShortStack, Stack};

pub const MAGIC: u64 =
    u64::from_le_bytes(*b"kcsan\0\0\0") | ((size_of::<Header>() + size_of::<Race>()) as u64) << 40;
/// Names the session of a process that the harness started.
pub const SESSION_VARIABLE: &core::ffi::CStr = c"KCSAN_SESSION";
/// A runner may clear the environment, so a process under one inherits its session as this descriptor too.
pub const SESSION_DESCRIPTOR: i32 = 1000;
pub const SESSION_DESCRIPTOR_PATH: &core::ffi::CStr = c"/proc/self/fd/1000";
/// The name of a session's memfd, by which `ctl` finds it among a process's descriptors.
pub const SESSION_NAME: &core::ffi::CStr = c"kcsan-session";
/// Appended to a binary's path, it names the file that starts with its [`Sidecar`].
pub const SIDECAR_SUFFIX: &str = ".kcsan";
/// The hidden subcommand that serves a binary running on its own.
pub const HELPER_COMMAND: &core::ffi::CStr = c"__standalone";

/// The name of a thread that the runtime starts for itself.
pub const OWN_THREAD: &core::ffi::CStr = c"kcsan-timer";

pub const SESSION_BYTES: usize = 32 << 20;
pub const LOG_START: usize = size_of::<Header>().next_multiple_of(4096);
pub const MAX_TARGETS: usize = 1024;
/// The low bits of a site's key are its place in a page of code.
pub const SITE_PLACES: usize = 4096;
pub const MAX_WATCHPOINTS: usize = 1024;

/// What a binary from `cargo kcsan build` needs to run on its own.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Sidecar {
    pub magic: u64,
    pub settings: Settings,
    /// The path of `cargo-kcsan`, ended by a zero.
    pub helper: [u8; 1024],
}

/// What one run does besides sampling.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Plan {
    pub seed: u64,
    pub runs_clocks: u32,
    /// Log every site of an atomic operation that is stronger than `Relaxed`, and not just a few weak ones.
    pub lists_orderings: u32,
    /// The main thread only starts tests and waits for them.
    pub libtest: u32,
    /// The tests of a binary run together, so the main thread's joins order nothing.
    pub together: u32,
    /// Out of 256: how likely a pause is at an atomic operation that has seldom run.
    pub pause_chance: u32,
    /// The longest pause at an atomic operation.
    pub pause_us: u32,
    /// Pause only after a site's first atomic reads.
    pub pause_only_checks: u32,
    /// Remember every access, however often a long test repeats it.
    pub is_thorough: u32,
    /// The longest pause at the start of a thread.
    pub start_pause_us: u32,
    pub pause_budget_us: u32,
    /// The time that holds which catch nothing may take in all.
    pub hold_budget_us: u32,
    pub target_count: u32,
    /// One of [`schedule::mode`].
    pub scheduling: u32,
    /// Threads get only the stack that they ask for, so that a test which expects an overflow passes.
    pub keeps_stacks: u32,
}

/// Bits of [`Header::limitations`]: why a process could not prove races by order, or not all of them.
pub mod limitation {
    /// An object has LLVM's hooks alone, which do not tell of its calls and its assembly.
    pub const UNMARKED_CODE: u32 = 1 << 0;
    pub const PLAIN_STD: u32 = 1 << 1;
    /// The executable is not ours, and has loaded a library that is.
    pub const FOREIGN_EXECUTABLE: u32 = 1 << 2;
    pub const FOREIGN_SIGNAL_HANDLER: u32 = 1 << 3;
    pub const MEMBARRIER: u32 = 1 << 4;
    pub const CANCELLATION: u32 = 1 << 5;
    /// It was mapped where we did not see it.
    pub const SHARED_MEMORY: u32 = 1 << 7;
    /// Proofs went on, with some accesses forgotten.
    pub const OUT_OF_MEMORY: u32 = 1 << 6;
    /// Proofs went on, with some atomics sharing their clocks.
    pub const SHARED_CLOCKS: u32 = 1 << 8;
}

/// One access that a witness run stalls at. Sites are named by their [`Side::site`] keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Target {
    pub site: u32,
    pub partner: u32,
    /// If it is not 0, no real thread is held. The clocks take an atomic operation at the site to lack
    /// these halves of its ordering: [`Target::ACQUIRE_HALF`] and so on.
    pub weakens: u32,
    /// How many releases the thread must have made before it is held.
    pub age: u32,
    /// A byte that the access must cover, as its offset in the page, or [`Target::ANY_OFFSET`].
    pub page_offset: u32,
    /// Nonzero to pick executions at random, ever more seldom.
    pub scatter: u32,
    pub hold_us: u32,
    /// This limits real threads. With 0, only the scheduler holds a thread at the site.
    pub max_holds: u32,
}

impl Target {
    pub const ANY_OFFSET: u32 = u32::MAX;
    pub const ACQUIRE_HALF: u32 = 1;
    pub const RELEASE_HALF: u32 = 2;
    /// The acquire of a compare-exchange that fails.
    pub const FAILURE_HALF: u32 = 4;
    /// What `SeqCst` adds to acquire and release. Only the scheduler's stale reads can miss it.
    pub const SEQ_CST_PART: u32 = 8;

    /// What is left of an operation's order without these parts.
    pub fn weaken(parts: u32, operation: Operation, order: Order) -> Order {
        let is_failure = operation == Operation::FAILED_COMPARE_EXCHANGE;
        let acquire_half = if is_failure { Self::FAILURE_HALF } else { Self::ACQUIRE_HALF };
        let own_parts = acquire_half | Self::SEQ_CST_PART | if is_failure { 0 } else { Self::RELEASE_HALF };
        if parts & own_parts == 0 {
            return order;
        }
        let acquires = order.acquires() && parts & acquire_half == 0;
        let base = match (acquires, order.releases() && parts & Self::RELEASE_HALF == 0) {
            (true, true) => Order::ACQ_REL,
            (true, false) => Order::ACQUIRE,
            (false, true) => Order::RELEASE,
            (false, false) => Order::RELAXED,
        };
        Order(order.0 ^ order.base().0 | base.0)
    }
}

/// What became of a [`Target`].
#[repr(C)]
pub struct Progress {
    pub holds: AtomicU32,
    pub hit: AtomicU32,
    /// It was passed over because the run's hold budget was spent.
    pub starved: AtomicU32,
}

/// The start of a session. The fields that are not atomic are written before the process starts.
#[repr(C)]
pub struct Header {
    pub magic: u64,
    pub settings: Settings,
    pub plan: Plan,
    /// The harness's process id, or 0 for a binary on its own.
    pub harness: u64,
    pub control: Control,
    /// Bytes of the log that have been handed out.
    pub log_end: AtomicU64,
    /// Processes that found this session.
    pub attached: AtomicU32,
    /// Threads besides the main one and those on which libtest runs its tests.
    pub nested_threads: AtomicU32,
    /// Nonzero once two threads that ran side by side used one word, and one of them wrote.
    pub shares_memory: AtomicU32,
    /// Bits of [`limitation`].
    pub limitations: AtomicU32,
    /// Microseconds for which the runtime has delayed threads.
    pub delayed_us: AtomicU64,
    /// For a binary on its own: how far the helper has printed the log, and how many races it found.
    pub printed_to: AtomicU64,
    pub printed_races: AtomicU64,
    pub targets: [Target; MAX_TARGETS],
    pub progress: [Progress; MAX_TARGETS],
    /// Nonzero once the harness has given the process up. See [`postmortem::REQUEST`].
    pub wants_stacks: AtomicU32,
    /// Nonzero once a process has installed a handler for a signal that a timer or another process may send.
    pub handles_signals: AtomicU32,
    pub registry: registry::Registry,
    pub exchange: schedule::Exchange,
}

// SAFETY: these are integers and arrays of them, laid out by `repr(C)` with no gaps.
unsafe impl Plain for Sidecar {}
