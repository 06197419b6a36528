//! The memory that an instrumented process shares with the harness: a *session*.
//!
//! It is a [`Header`], which says what to do, followed by a log of records, which says what was
//! seen. A record outlives a crash from the moment it is written. Both ends come from one build of
//! the tool, which [`MAGIC`] checks, so the format is free to change.

mod control;
mod kind;
pub mod postmortem;
mod records;
pub mod roster;

use core::mem::size_of;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

pub use control::{COUNTER_NAMES, Control, Counter, Refusal};
pub use kind::{Kind, Operation, Order};
pub use records::*;

pub const MAGIC: u64 =
    u64::from_le_bytes(*b"kcsan\0\0\0") | ((size_of::<Header>() + size_of::<Race>()) as u64) << 40;
/// Names the session of a process that the harness started.
pub const SESSION_VARIABLE: &core::ffi::CStr = c"KCSAN_SESSION";
/// The name of a session's memfd, by which `ctl` finds it among a process's descriptors.
pub const SESSION_NAME: &core::ffi::CStr = c"kcsan-session";
/// The name of a thread that the runtime starts for itself.
pub const OWN_THREAD: &core::ffi::CStr = c"kcsan-timer";
/// Appended to a binary's path, it names the file that starts with its [`Sidecar`].
pub const SIDECAR_SUFFIX: &str = ".kcsan";
/// The hidden subcommand that serves a binary running on its own.
pub const HELPER_COMMAND: &core::ffi::CStr = c"__standalone";

pub const SESSION_BYTES: usize = 16 << 20;
pub const LOG_START: usize = size_of::<Header>().next_multiple_of(4096);
pub const MAX_TARGETS: usize = 1024;
pub const MAX_WATCHPOINTS: usize = 1024;

/// Plain data, which crosses the session as bytes.
///
/// # Safety
/// The type has no padding, and every bit pattern is valid.
pub unsafe trait Plain: Copy {
    fn as_bytes(&self) -> &[u8] {
        // SAFETY: with no padding, every byte is initialised.
        unsafe { core::slice::from_raw_parts((self as *const Self).cast(), size_of::<Self>()) }
    }

    /// Splits one value off the front of `bytes`.
    fn split_from(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (value, rest) = bytes.split_at_checked(size_of::<Self>())?;
        // SAFETY: `value` is as long as the type, and any bits will do.
        Some((unsafe { value.as_ptr().cast::<Self>().read_unaligned() }, rest))
    }

    fn zeroed() -> Self {
        // SAFETY: any bits will do.
        unsafe { core::mem::zeroed() }
    }
}

/// Bits of [`Settings::flags`].
pub mod flag {
    pub const SKIP_RANDOMIZE: u32 = 1 << 0;
    pub const DELAY_RANDOMIZE: u32 = 1 << 1;
    pub const EARLY_ENABLE: u32 = 1 << 2;
    pub const UNKNOWN_ORIGIN: u32 = 1 << 3;
    pub const VALUE_CHANGE_ONLY: u32 = 1 << 4;
    pub const PLAIN_WRITES_ATOMIC: u32 = 1 << 5;
    pub const IGNORE_ATOMICS: u32 = 1 << 6;
    pub const PERMISSIVE: u32 = 1 << 7;
    pub const WEAK_MEMORY: u32 = 1 << 8;
    pub const INTERRUPT_WATCHER: u32 = 1 << 9;
    pub const SELFTEST: u32 = 1 << 10;
    pub const VOLATILE_IS_MARKED: u32 = 1 << 11;
    pub const FREE_IS_WRITE: u32 = 1 << 12;
    pub const PATCH_CALLS: u32 = 1 << 13;
}

/// The resolved options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Settings {
    pub flags: u32,
    pub skip_watch: u32,
    pub udelay_task: u32,
    pub udelay_interrupt: u32,
    pub watchpoints: u32,
    pub report_once_ms: u32,
    pub stall_budget_percent: u32,
    pub unused: u32,
}

impl Settings {
    /// For a binary that runs with nothing beside it. A test of the harness holds it to the preset.
    pub const STRICT: Self = Self {
        flags: flag::SKIP_RANDOMIZE
            | flag::DELAY_RANDOMIZE
            | flag::EARLY_ENABLE
            | flag::UNKNOWN_ORIGIN
            | flag::INTERRUPT_WATCHER
            | flag::SELFTEST
            | flag::FREE_IS_WRITE
            | flag::PATCH_CALLS,
        skip_watch: 4000,
        udelay_task: 80,
        udelay_interrupt: 20,
        watchpoints: 64,
        report_once_ms: 3000,
        stall_budget_percent: 5,
        unused: 0,
    };
}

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
    pub scout: u32,
    /// Calls are inlined, so a hot one can be switched off without hiding its cold callers.
    pub optimised: u32,
    /// The main thread only starts tests and waits for them.
    pub libtest: u32,
    /// The tests of a binary run together, so the main thread's joins order nothing.
    pub together: u32,
    /// Out of 256: how likely a pause is at an atomic operation that has seldom run.
    pub pause_chance: u32,
    /// The longest pause at an atomic operation.
    pub pause_us: u32,
    /// Pause only after a site's first atomic reads.
    pub pause_only_checks: u64,
    /// The longest pause at the start of a thread.
    pub start_pause_us: u32,
    pub pause_budget_us: u32,
    /// The time that holds which catch nothing may take in all.
    pub hold_budget_us: u32,
    pub target_count: u32,
}

/// Values of [`Target::mode`].
pub mod mode {
    /// Stall before the access.
    pub const HOLD: u32 = 0;
    /// Stall at the relaxed write that follows the access.
    pub const MISSING_RELEASE: u32 = 1;
    /// Make the access while another thread waits at its relaxed read.
    pub const MISSING_ACQUIRE: u32 = 2;
}

/// One access that a witness run stalls at. Sites are named by their [`Side::site`] keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Target {
    pub site: u32,
    pub partner: u32,
    /// The atomic operation of a weak-memory mode, or 0 for any.
    pub via: u32,
    /// How far that operation's word lies from the access, within a page, or [`Target::ANY_OFFSET`].
    pub via_distance: u32,
    pub mode: u32,
    /// Which of a thread's executions of the site, from 1, or 0 for any.
    pub occurrence: u32,
    /// A byte that the access must cover, as its offset in the page, or [`Target::ANY_OFFSET`].
    pub page_offset: u32,
    /// Nonzero to pick executions at random, ever more seldom.
    pub scatter: u32,
    pub hold_us: u32,
    pub max_holds: u32,
}

impl Target {
    pub const ANY_OFFSET: u32 = u32::MAX;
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
    /// Microseconds for which the runtime has delayed threads.
    pub delayed_us: AtomicU64,
    /// For a binary on its own: how far the helper has printed the log, and how many races it found.
    pub printed_to: AtomicU64,
    pub printed_races: AtomicU64,
    pub targets: [Target; MAX_TARGETS],
    pub progress: [Progress; MAX_TARGETS],
    /// Nonzero once the harness has given the process up. See [`postmortem::REQUEST`].
    pub wants_stacks: AtomicU32,
    pub roster: roster::Roster,
}

/// Room for the filter commands of `ctl`, one to a line.
pub type FilterText = [AtomicU8; 8192];

// SAFETY: these are integers and arrays of them, laid out by `repr(C)` with no gaps.
unsafe impl Plain for Sidecar {}
// SAFETY: an integer.
unsafe impl Plain for u64 {}
