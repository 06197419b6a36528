//! Races closures against each other from inside a test, as the kernel's own tests do.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kcsan_runtime::wire::Header;

use crate::api::standalone;
use crate::evidence::naming::Namer;
use crate::model::Race;
use crate::run::events::{Event, Log, Reader};
use crate::verdict::findings::Findings;

type Capture = extern "C" fn(token: u32) -> *const Header;

/// Calls closures over and over, each on threads of its own, and returns their races.
///
/// The test must run under `cargo kcsan`. The races go to the caller and do not fail the run.
///
/// ```no_run
/// # fn push() {}
/// # fn pop() {}
/// let races = kcsan_harness::Contest::new().thread(push).thread(pop).run()?;
/// assert!(races.is_empty(), "{}", races[0]);
/// # Ok::<(), anyhow::Error>(())
/// ```
#[must_use]
pub struct Contest<'a> {
    contestants: Vec<Box<dyn Fn() + Sync + 'a>>,
    copies: usize,
    deadline: Duration,
}

impl Default for Contest<'_> {
    fn default() -> Self {
        Self { contestants: Vec::new(), copies: 1, deadline: Duration::from_millis(500) }
    }
}

/// Ends the contest when a thread returns or panics.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl<'a> Contest<'a> {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn thread(mut self, work: impl Fn() + Sync + 'a) -> Self {
        self.contestants.push(Box::new(work));
        self
    }

    /// How many threads call each closure. The default is one.
    pub fn copies(mut self, copies: usize) -> Self {
        self.copies = copies;
        self
    }

    /// The default is half a second.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.deadline = deadline;
        self
    }

    /// Runs until the deadline.
    ///
    /// # Errors
    ///
    /// If the program was not built by `cargo kcsan`.
    pub fn run(&self) -> Result<Vec<Race>> {
        self.run_until(|_| false)
    }

    /// The same, but ends as soon as `is_enough` accepts the races so far.
    pub fn run_until(&self, is_enough: impl Fn(&[Race]) -> bool) -> Result<Vec<Race>> {
        static TOKENS: AtomicU32 = AtomicU32::new(1);
        const OUTSIDE: &str = "a contest needs a test that runs under `cargo kcsan`";
        // SAFETY: the runtime exports a function of this type under this name, and null is `None`.
        let capture: Option<Capture> =
            unsafe { std::mem::transmute(libc::dlsym(libc::RTLD_DEFAULT, c"__kcsan_capture".as_ptr())) };
        let capture = capture.context(OUTSIDE)?;
        let header = Some(capture(0)).filter(|header| !header.is_null()).context(OUTSIDE)?;
        let (config, filter) = standalone::configuration(&std::env::current_exe()?)?;
        let (mut namer, mut reader, mut findings) =
            (Namer::new(filter.root.clone(), &config), Reader::default(), Findings::default());
        let (token, stop, start) = (TOKENS.fetch_add(1, Relaxed), AtomicBool::new(false), Instant::now());
        let mut collect = || {
            // SAFETY: the runtime keeps its session for as long as the process lives.
            while let Some(event) = reader.next(unsafe { Log::of(header) }, true) {
                if let Event::Race(raw) = event
                    && (raw.race.watcher.capture == token
                        || (raw.race.partner.size != 0 && raw.race.partner.capture == token))
                {
                    namer.name(&raw, &filter).map(|named| findings.add(named));
                }
            }
            findings.sorted().0
        };
        std::thread::scope(|scope| {
            let _stop = Stop(&stop);
            for work in (0..self.copies).flat_map(|_| &self.contestants) {
                scope.spawn(|| {
                    let _stop = Stop(&stop);
                    capture(token);
                    while !stop.load(Relaxed) {
                        work();
                    }
                    capture(0);
                });
            }
            while start.elapsed() < self.deadline && !stop.load(Relaxed) && !is_enough(&collect()) {
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        Ok(collect())
    }
}
