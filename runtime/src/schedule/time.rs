//! Virtual time. It passes a little with each step, and jumps when no thread can run.

use crate::platform;

pub const NEVER: u64 = u64::MAX;
/// These are about what a fast machine takes. Time that passed sooner could make a generous timeout fire.
pub const STEP_NS: u64 = 20;
pub const ACCESS_NS: u64 = 1;
pub const CLOCK_READ_NS: u64 = 100;

const SECOND: u64 = 1_000_000_000;
/// Where the monotonic clock starts, in every schedule. It is later than any real one, so a deadline that
/// reaches the kernel unseen blocks, which the harness notices, and does not pass at once.
const MONOTONIC_START: u64 = 300_000_000 * SECOND;
/// Later than the monotonic clock ever is, and earlier than the wall clock.
const YEAR_2001: u64 = 1_000_000_000 * SECOND;

pub struct Time {
    /// Nanoseconds since the schedule began.
    pub now: u64,
    /// No wait ends before this.
    pub next_deadline: u64,
    /// How much may still pass while a thread is ready.
    pub delay_left: u64,
    wall_start: u64,
    /// What the real monotonic clock showed less `now`, once a child or a timer of the kernel's runs.
    real_start: Option<u64>,
}

impl Time {
    pub fn start(early_timeout_us: u32) -> Self {
        // The date is real, since programs compare it with those of files. The rest would seed their dice.
        let wall_start = platform::wall_clock() / SECOND * SECOND;
        Self {
            now: 0,
            next_deadline: NEVER,
            delay_left: u64::from(early_timeout_us) * 1000,
            wall_start,
            real_start: None,
        }
    }

    pub fn keep_up_with_real_time(&mut self) {
        self.catch_up(false);
        self.real_start = Some(platform::now().wrapping_sub(self.now));
    }

    /// Keeps the clocks from being behind those of children and the kernel's timers, and the dates of its files `with_date`.
    pub fn catch_up(&mut self, with_date: bool) {
        if let Some(start) = self.real_start {
            self.now = self.now.max(platform::now().wrapping_sub(start));
        }
        if with_date {
            self.wall_start = self.wall_start.max(platform::wall_clock().saturating_sub(self.now));
        }
    }

    /// What the program's wall clock or monotonic clock shows.
    pub fn reading(&self, is_wall_clock: bool) -> u64 {
        self.now.saturating_add(if is_wall_clock { self.wall_start } else { MONOTONIC_START })
    }

    /// The time at which a clock shows `reading`. Its size tells which clock is meant.
    pub fn deadline_at(&self, reading: u64) -> u64 {
        match reading {
            NEVER => NEVER,
            YEAR_2001.. => reading.saturating_sub(self.wall_start),
            _ => reading.saturating_sub(MONOTONIC_START),
        }
    }
}
