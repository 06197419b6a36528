//! Runs one process under a session, passes on its events as they come, and ends it if it hangs.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcsan_runtime::wire::{Plan, Settings, Target};

use super::emulation::is_emulated;
use super::events::{Event, Reader};
use super::hang::{self, DeadlockDetector};
use super::libtest::{self, Selection};
use super::load::{CORE, Meter};
use super::process::{Ending, Launch, Supervision};
use super::session::Session;
use super::tracker::{Ended, Tracker};

const STACKS_PATIENCE: Duration = Duration::from_secs(1);
/// A process that has had work for a processor this recently counts as busy.
const BUSY_WITHIN: Duration = Duration::from_secs(5);

/// This is called with the unfinished tests when a busy process runs out of time. It may return a longer limit.
pub(crate) type Extension<'a> = &'a (dyn Fn(&[&str]) -> Option<Duration> + Sync);

pub(crate) struct Trial<'a> {
    pub(crate) launch: &'a Launch,
    /// The tests to run, if it is a libtest binary. With `None`, the launch keeps its arguments.
    pub(crate) tests: Option<Selection<'a>>,
    pub(crate) settings: Settings,
    pub(crate) plan: Plan,
    pub(crate) targets: &'a [Target],
    pub(crate) supervision: Supervision,
    /// The limit counts from the start, and starts again whenever a test ends.
    pub(crate) timeout: Option<Duration>,
    pub(crate) extension: Option<Extension<'a>>,
    /// Once it says so, the process is ended.
    pub(crate) is_enough: Option<&'a dyn Fn() -> bool>,
}

pub(crate) struct Finished {
    pub(crate) ending: Ending,
    pub(crate) is_deadlock: bool,
    pub(crate) was_busy: bool,
    /// Those of the selected tests that libtest saw to their end.
    pub(crate) tests: Vec<Ended>,
    pub(crate) session: Session,
}

impl Trial<'_> {
    /// Tells `on_load` now and then how busy the process is. Returns `None` if we were interrupted
    /// before any test ended.
    pub(crate) fn run(
        &self,
        mut on_event: impl FnMut(Event, &Session),
        mut on_load: impl FnMut(u32),
    ) -> Result<Option<Finished>> {
        let session = Session::create(self.settings, self.plan, self.targets)?;
        let tracker = RefCell::new(Tracker::new(self.tests.map_or(&[], |tests| tests.names)));
        let mut launch = self.launch.clone();
        launch.variables.extend([session.variable()]);
        if let Some(tests) = self.tests {
            launch.arguments = libtest::Arguments::parse(&launch.arguments).to_run(tests);
        }
        let mut reader = Reader::default();
        let mut drain = |live| {
            let events = std::iter::from_fn(|| reader.next(session.log(), live));
            events.fold(0, |stacks, event| {
                let is_stack = matches!(event, Event::LastStack(_));
                on_event(event, &session);
                stacks + usize::from(is_stack)
            })
        };
        // A program that has our terminal may be waiting for its user.
        let mut deadlocks = self.supervision.kept_bytes.map(|_| DeadlockDetector::new(self.tests.is_some()));
        let start = Instant::now();
        let (mut meter, mut is_deadlock, mut busy_at) = (Meter::start(), false, None);
        let is_busy = |busy_at: Option<Instant>| busy_at.is_some_and(|at| at.elapsed() < BUSY_WITHIN);
        // The extension is asked at most once between the ends of two tests.
        let (mut timeout, mut extended_at) = (self.timeout, None);
        let on_output = |output: &[u8]| tracker.borrow_mut().read(output, start.elapsed());
        let ending = launch.run(self.supervision, on_output, |process| {
            drain(true);
            if self.is_enough.is_some_and(|is_enough| is_enough()) {
                return ControlFlow::Break(());
            }
            if let Some(load) = meter.read(process) {
                busy_at = (load >= CORE / 2).then(Instant::now).or(busy_at);
                on_load(load);
            }
            let last_end = tracker.borrow().last_end;
            let is_overdue = timeout.is_some_and(|limit| start.elapsed() - last_end > limit);
            let may_extend = is_overdue && is_busy(busy_at) && extended_at != Some(last_end);
            if let Some(extend) = self.extension.filter(|_| may_extend) {
                (timeout, extended_at) =
                    (extend(&tracker.borrow().unfinished()).max(timeout), Some(last_end));
                // The process may have moved on meanwhile, so it is looked at afresh.
                return ControlFlow::Continue(());
            }
            // An emulator catches every signal, so there we ask the runtime which ones the program handles.
            let expects_signal = || match is_emulated(&launch.executable) {
                true => session.header().handles_signals.load(Relaxed) != 0,
                false => hang::catches_signals(process),
            };
            is_deadlock =
                deadlocks.as_mut().is_some_and(|deadlocks| deadlocks.is_deadlocked(process, expects_signal));
            if !is_deadlock && !is_overdue {
                return ControlFlow::Continue(());
            }
            if session.header().registry.attached().is_some_and(|mut all| all.any(|known| known == process)) {
                session.header().wants_stacks.store(1, Relaxed);
                let (mut awaited, asked) =
                    (hang::ask_for_stacks(process, self.tests.is_some()), Instant::now());
                while awaited > 0 && asked.elapsed() < STACKS_PATIENCE {
                    std::thread::sleep(Duration::from_millis(2));
                    awaited = awaited.saturating_sub(drain(true));
                }
            }
            ControlFlow::Break(())
        })?;
        drain(false);
        let tests = tracker.into_inner().ended(self.tests.map_or(1, |tests| tests.threads));
        Ok((!ending.is_interrupted || !tests.is_empty()).then_some(Finished {
            ending,
            is_deadlock,
            was_busy: is_busy(busy_at),
            tests,
            session,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Status;

    #[test]
    fn a_busy_process_outlives_its_limit_only_if_it_is_given_more_time() {
        for (more, expected) in [(Some(Duration::from_secs(300)), Status::Passed), (None, Status::TimedOut)] {
            let directory = tempfile::tempdir().unwrap();
            let launch = Launch {
                runner: Vec::new(),
                executable: "/bin/sh".into(),
                arguments: ["-c", "until [ -e done ]; do :; done"].map(Into::into).into(),
                directory: directory.path().into(),
                variables: Default::default(),
            };
            let extend =
                |_: &[&str]| more.inspect(|_| std::fs::write(directory.path().join("done"), "").unwrap());
            let trial = Trial {
                launch: &launch,
                tests: None,
                settings: Settings::STRICT,
                plan: Plan::default(),
                targets: &[],
                supervision: Supervision { kept_bytes: Some(100), one_processor: None },
                timeout: Some(Duration::from_secs(1)),
                extension: Some(&extend),
                is_enough: None,
            };
            assert_eq!(trial.run(|_, _| (), |_| ()).unwrap().unwrap().ending.status, expected);
        }
    }
}
