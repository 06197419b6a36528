//! The time and memory of one command.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

const SAMPLE_INTERVAL: Duration = Duration::from_millis(15);

#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    /// The peak of all the command's processes together, as far as samples show it.
    pub mebibytes: i64,
}

impl Cost {
    pub const UNKNOWN: Self = Self { seconds: f64::INFINITY, mebibytes: 0 };

    /// Noise only adds time, and sampling only misses memory.
    pub fn refine(&mut self, other: Self) {
        *self =
            Self { seconds: self.seconds.min(other.seconds), mebibytes: self.mebibytes.max(other.mebibytes) };
    }
}

pub struct Run {
    pub cost: Cost,
    pub succeeded: bool,
    pub stdout: String,
}

/// Memory is sampled, since `getrusage` counts only one process, and begins at the peak of its parent.
pub fn run(command: &mut Command) -> Result<Run> {
    let start = Instant::now();
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let (process, (running, ended)) = (child.id(), mpsc::channel::<()>());
    let sampler = thread::spawn(move || {
        let mut peak = 0;
        while ended.recv_timeout(SAMPLE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            let together = family_kibibytes(&process.to_string(), &mut peak);
            peak = peak.max(together);
        }
        peak
    });
    let output = child.wait_with_output()?;
    let seconds = start.elapsed().as_secs_f64();
    drop(running);
    let mebibytes = sampler.join().ok().context("the sampler panicked")? / 1024;
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    Ok(Run { cost: Cost { seconds, mebibytes }, succeeded: output.status.success(), stdout })
}

/// What a process and its descendants have resident, where a page that two of them share counts twice.
/// Raises `peak` to the most that any one of them has had.
fn family_kibibytes(process: &str, peak: &mut i64) -> i64 {
    // Any of them may end meanwhile.
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let directory = Path::new("/proc").join(process);
    let status = read(directory.join("status"));
    let field = |name| {
        status
            .lines()
            .find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
            .unwrap_or(0)
    };
    *peak = field("VmHWM:").max(*peak);
    let threads = directory.join("task").read_dir().into_iter().flatten().flatten();
    let children: String = threads.map(|thread| read(thread.path().join("children"))).collect();
    field("VmRSS:") + children.split_whitespace().map(|child| family_kibibytes(child, peak)).sum::<i64>()
}
