//! How many processors a running process could use.

use std::time::{Duration, Instant};

use super::hang::threads;

/// The load of one busy processor.
pub(crate) const CORE: u32 = 1000;
const PERIOD: Duration = Duration::from_millis(8);
/// Counting runnable threads is slow, so only one reading in this many does it, for at most `MOST_THREADS`.
const READINGS_PER_COUNT: u32 = 4;
const MOST_THREADS: usize = 32;

pub(super) struct Meter {
    read_at: Instant,
    used: Duration,
    readings: u32,
    runnable: u32,
}

impl Meter {
    pub(super) fn start() -> Self {
        Self { read_at: Instant::now(), used: Duration::ZERO, readings: 0, runnable: 0 }
    }

    /// `None` if it is too soon to say. On a crowded machine a process gets little time, and only its
    /// runnable threads tell that it is not idle.
    pub(super) fn read(&mut self, process: u32) -> Option<u32> {
        let elapsed = Some(self.read_at.elapsed()).filter(|&elapsed| elapsed >= PERIOD)?;
        let used = processor_time(process);
        let busy = used.saturating_sub(self.used).div_duration_f64(elapsed) * f64::from(CORE);
        if self.readings.is_multiple_of(READINGS_PER_COUNT) {
            self.runnable =
                threads(process).take(MOST_THREADS).filter(|&thread| is_runnable(process, thread)).count()
                    as u32;
        }
        (self.read_at, self.used, self.readings) = (Instant::now(), used, self.readings.wrapping_add(1));
        Some((busy as u32).max(self.runnable * CORE))
    }
}

pub(super) fn is_runnable(process: u32, thread: u32) -> bool {
    let stat = std::fs::read(format!("/proc/{process}/task/{thread}/stat")).unwrap_or_default();
    stat.rsplit(|&byte| byte == b')').next().is_some_and(|fields| fields.starts_with(b" R"))
}

/// The processor time that all threads of a running process have used so far.
fn processor_time(process: u32) -> Duration {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each writes one value.
    unsafe {
        if libc::clock_getcpuclockid(process as libc::pid_t, &raw mut clock) == 0 {
            libc::clock_gettime(clock, &raw mut time);
        }
    }
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
