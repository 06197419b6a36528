//! The state of one schedule, and the choice of the thread that runs next.

use core::cell::UnsafeCell;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::contention::{Contention, Site};
use super::decisions::Decisions;
use super::memory::Memory;
use super::spin::{SHORT_SPIN, UsedAddresses};
use super::threads::{Thread, Threads, Waking};
use super::time::{NEVER, Time};
use super::trace::Trace;
use crate::data::zeroed::Zeroed;
use crate::platform;
use crate::state::session::Session;
use crate::state::thread::{self, Local};
use crate::state::thread_state::CLOCKS;
use crate::wire::schedule::{Action, Choice, Request, Step, Stop, Summary, WaitKind, mode};
use crate::wire::{Order, Plain, flag};

/// After so many steps, the thread that has waited longest runs, whatever the strategy says.
const TIME_SLICE: u32 = 10_000;
/// It is then left alone for so many steps.
const FAIR_SHARE: u32 = 1000;

/// Relaxed: it changes only while the process has one thread.
static IS_ON: AtomicBool = AtomicBool::new(false);
/// Relaxed: the running thread sets it, and handing over publishes it.
static HAS_HANDLERS: AtomicBool = AtomicBool::new(false);
// SAFETY: zeros are empty tables and `None`. Only the running thread uses it.
static TABLES: Zeroed<UnsafeCell<Tables>> = unsafe { Zeroed::new() };
// SAFETY: likewise, and `start` writes it before any use.
static EXECUTION: Zeroed<UnsafeCell<core::mem::MaybeUninit<Execution>>> = unsafe { Zeroed::new() };

struct Tables {
    contention: Contention,
    memory: Memory,
    used_addresses: UsedAddresses,
    threads: Threads,
}

pub struct Execution {
    pub session: Session,
    pub request: Request,
    pub threads: &'static mut Threads,
    pub contention: &'static mut Contention,
    used_addresses: &'static mut UsedAddresses,
    /// Only under `weak-memory`.
    pub memory: Option<&'static mut Memory>,
    pub decisions: Decisions,
    pub time: Time,
    pub trace: Trace,
    pub current: usize,
    /// The site of the running thread's last step.
    pub site: Site,
    /// Steps in a row, of any threads, that found nothing new.
    pub repeats: u32,
    /// When they began.
    pub repeats_since: u64,
    /// The last step that found nothing new.
    pub last_repeat: u32,
    /// Steps since the last time slice began.
    pub slice_steps: u32,
    /// The strategy does not choose until the time slice has had this many.
    fair_steps: u32,
    /// What is left of the request's real time.
    pub real_wait_ns: u64,
    /// A wait with a probe may have ended.
    pub must_probe: bool,
    /// The process has threads that we do not hold.
    pub has_outsiders: bool,
    pub has_kernel_timer: bool,
    /// A thread that has ended and may still be in libc.
    pub exiting: Option<usize>,
    /// The running thread's voluntary context switches when it last was in our hands.
    pub context_switches: u64,
    pub spurious_failures: u32,
    clock: u64,
}

#[inline(always)]
pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

/// Whether the thread is one of the scheduler's. If so, and it is running the program, it is the running one.
#[inline(always)]
pub fn controls(local: &Local) -> bool {
    local.scheduled.get().is_some()
}

/// For the running thread, inside the runtime. `work` must not hand over to another thread.
#[inline(always)]
pub fn with<R>(work: impl FnOnce(&mut Execution) -> R) -> R {
    // SAFETY: `start` has written it before any thread is controlled. One thread runs at a time, and a signal
    // handler does not enter the runtime while its thread is inside.
    work(unsafe { (*EXECUTION.get()).assume_init_mut() })
}

/// Takes over the process, whose only thread becomes thread 0.
pub fn start(session: Session) {
    let exchange = &session.header().exchange;
    // SAFETY: it is our turn at the exchange, and this runs once in a process.
    unsafe {
        let (request, Tables { contention, memory, used_addresses, threads }) =
            (*exchange.request.get(), &mut *TABLES.get());
        (*EXECUTION.get()).write(Execution {
            session,
            request,
            threads,
            contention,
            used_addresses,
            memory: session.has(flag::WEAK_MEMORY).then(|| memory.start(&CLOCKS.arena)),
            decisions: Decisions::new(exchange, &request),
            time: Time::start(request.early_timeout_us),
            trace: Trace::new(session, request.logs_from),
            current: 0,
            site: Site { key: 0, is_preemptible: false },
            repeats: 0,
            repeats_since: 0,
            last_repeat: 0,
            slice_steps: 0,
            fair_steps: 0,
            real_wait_ns: u64::from(request.real_wait_ms) * 1_000_000,
            must_probe: false,
            has_outsiders: false,
            has_kernel_timer: false,
            exiting: None,
            context_switches: 0,
            spurious_failures: 0,
            clock: 0,
        });
    }
    with(|execution| {
        let main = execution.add_thread();
        (execution.threads[main].handle, execution.threads[main].kernel_id) =
            (platform::pthread_self(), platform::thread_id());
        execution.note_running();
    });
    thread::local().scheduled.set(Some(0));
    thread::local().leave_fast_path();
    IS_ON.store(true, Relaxed);
}

/// The program has installed a handler, so a signal may end a wait. Any thread may call this at any time.
pub fn note_signal_handler() {
    HAS_HANDLERS.store(true, Relaxed);
    if let Some(session) = Session::get().filter(|_| is_on()) {
        // SAFETY: it is our turn at the exchange, and the field is only ever set.
        unsafe { (&raw mut (*session.exchange.summary.get()).met_outside).write_volatile(1) };
    }
}

pub fn has_signal_handlers() -> bool {
    HAS_HANDLERS.load(Relaxed)
}

/// For the child of a fork that the test has made, which runs freely.
pub fn leave() {
    IS_ON.store(false, Relaxed);
    thread::local().scheduled.set(None);
}

/// Ends the process. Any thread may call this.
#[cold]
pub fn stop(reason: Stop) -> ! {
    if let Some(session) = Session::get() {
        // SAFETY: nothing else writes this field, and the harness reads it when the process has ended.
        unsafe { (&raw mut (*session.exchange.summary.get()).stop).write_volatile(reason) };
        if session.plan.scheduling == mode::ONCE {
            platform::raise(platform::TRAP);
        }
    }
    platform::exit_process(1)
}

impl Execution {
    /// Its fields are the scheduler's to write, but for `stop` and `decisions`.
    #[inline(always)]
    pub fn summarise<R>(&mut self, change: impl FnOnce(&mut Summary) -> R) -> R {
        // SAFETY: it is our turn at the exchange.
        change(unsafe { &mut *self.session.exchange.summary.get() })
    }

    #[inline(always)]
    pub fn thread(&mut self) -> &mut Thread {
        &mut self.threads[self.current]
    }

    pub fn add_thread(&mut self) -> usize {
        let Some(number) = self.threads.add() else { stop(Stop::TOO_MANY_THREADS) };
        self.summarise(|summary| summary.threads = number as u32 + 1);
        self.start_waiting(number);
        let thread = &mut self.threads[number];
        (thread.cursor, thread.is_fresh) = (self.decisions.first_of(number), true);
        self.decisions.search.iter_mut().for_each(|search| search.admit(&mut thread.candidate));
        number
    }

    pub fn start_waiting(&mut self, number: usize) {
        self.clock += 1;
        self.threads[number].waits_since = self.clock;
    }

    /// The thread has just got its turn.
    pub fn note_running(&mut self) {
        if let Some(ended) = self.exiting.take() {
            // What it frees on its way out decides which addresses the next thread gets.
            platform::await_thread_exit(self.threads[ended].handle, self.threads[ended].kernel_id);
        }
        let running = self.thread().kernel_id;
        // Relaxed: a hint for the harness's watchdog.
        self.session.exchange.running.store(running, Relaxed);
        self.note_context_switches();
    }

    pub fn note_context_switches(&mut self) {
        if self.request.real_wait_ms != 0 {
            self.context_switches = platform::voluntary_context_switches();
        }
    }

    /// How many steps in a row must find nothing new before all threads are taken to spin.
    pub fn idle_threshold(&self) -> u32 {
        self.request.spin_limit + SHORT_SPIN * (8 + 4 * self.threads.live_count() as u32)
    }

    /// While all threads spin they take turns, and their steps are not counted. So a script fits however long it lasts.
    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        self.repeats > self.idle_threshold()
    }

    pub fn note_repeat(&mut self) {
        if self.repeats == 0 {
            self.repeats_since = self.time.now;
        }
        self.repeats = self.repeats.saturating_add(1);
        self.last_repeat = self.summarise(|summary| summary.steps);
        self.thread().spin.note_repeat();
    }

    /// Something has happened that may yet end a loop, or that no endless one does.
    pub fn note_hope(&mut self) {
        self.summarise(|summary| summary.last_hopeful_step = summary.steps);
    }

    #[inline(always)]
    pub fn note_progress(&mut self, address: usize) {
        if self.used_addresses.is_new(address) {
            self.note_hope();
        }
        self.repeats = 0;
        self.thread().spin.note_progress();
    }

    pub fn make_ready(&mut self, number: usize, waking: Waking) {
        let thread = &mut self.threads[number];
        (thread.wait.kind, thread.waking, thread.is_fresh) = (WaitKind::NONE, waking, true);
        if !thread.spin.is_spinning() {
            self.repeats = 0;
        }
        if waking == Waking::TimedOut {
            self.log(Step { thread: number as u32, action: Action::TIMEOUT, ..Plain::zeroed() });
            // A test that sleeps in place of a join counts on the stores having arrived.
            self.flush_stores();
        }
    }

    /// Ends the waits whose time has come or whose probe succeeds. Returns whether there were any.
    #[inline]
    pub fn end_due_waits(&mut self) -> bool {
        if self.time.now < self.time.next_deadline && !self.must_probe {
            return false;
        }
        let (probes, mut has_ended) = (core::mem::take(&mut self.must_probe), false);
        self.time.next_deadline = NEVER;
        for place in 0..self.threads.live_count() {
            let number = self.threads.live_at(place);
            let wait = self.threads[number].wait;
            if wait.kind == WaitKind::NONE {
                continue;
            }
            let is_due = wait.deadline <= self.time.now;
            match wait.probe {
                Some(probe) if (probes || is_due) && probe() => self.make_ready(number, Waking::Woken),
                _ if is_due => self.make_ready(number, Waking::TimedOut),
                _ => self.time.next_deadline = self.time.next_deadline.min(wait.deadline),
            }
            has_ended |= self.threads[number].is_ready();
        }
        has_ended
    }

    /// libtest's main thread only waits to end the process, so it goes last.
    fn is_test_runner(&self, number: usize) -> bool {
        number == 0 && self.session.plan.libtest != 0
    }

    /// The ready thread, other than the running one, that has waited longest.
    pub fn next_in_turn(&self) -> Option<usize> {
        self.threads.longest_waiting(|number, thread| thread.is_ready() && number != self.current)
    }

    /// The default choice when the running thread cannot go on.
    pub fn successor(&self) -> Option<usize> {
        let tested =
            self.threads.longest_waiting(|number, thread| thread.is_ready() && !self.is_test_runner(number));
        tested.or(Some(0).filter(|&main| self.threads[main].is_ready()))
    }

    /// Counts work towards the time slice. Returns the thread whose turn it is, if the slice is over.
    pub fn use_time_slice(&mut self, steps: u32) -> Option<usize> {
        self.slice_steps += steps;
        if self.slice_steps < TIME_SLICE {
            return None;
        }
        (self.slice_steps, self.fair_steps) = (0, FAIR_SHARE);
        self.next_in_turn()
    }

    pub fn strategy_may_choose(&self) -> bool {
        self.slice_steps >= self.fair_steps
    }

    /// Decides who runs next. A search keeps the `default` unless it `may_choose`, and a script knows for itself.
    pub fn decide_switch(&mut self, default: usize, may_choose: bool, excludes_current: bool) -> usize {
        let (current, skips_main) = (self.current, self.is_test_runner(0));
        let chosen = match &mut self.decisions.search {
            Some(search) if may_choose => {
                let is_candidate = |&(number, thread): &(usize, &Thread)| {
                    thread.is_ready()
                        && !(number == 0 && skips_main)
                        && !(number == current && excludes_current)
                };
                let ready = self.threads.live().filter(is_candidate);
                search.strategy().pick(&mut ready.map(|(number, thread)| (number, &thread.candidate)))
            }
            Some(_) => None,
            None => {
                let wanted =
                    self.decisions.scripted(current, &mut self.threads[current], Choice::SWITCH).next();
                let is_ready =
                    |&number: &usize| number < self.threads.count() && self.threads[number].is_ready();
                wanted.map(|number| number as usize).filter(is_ready)
            }
        };
        let Some(chosen) = chosen.filter(|&chosen| chosen != default) else { return default };
        self.decisions.record(current, &self.threads[current], Choice::SWITCH, chosen as u32);
        chosen
    }

    /// Returns the step to log, if there is a memory model to tell.
    pub fn fence(&mut self, order: Order) -> Option<Step> {
        self.memory.as_mut()?.fence(&mut self.threads[self.current].views, order);
        Some(Step { thread: self.current as u32, action: Action::FENCE, order, ..Plain::zeroed() })
    }

    /// The kernel has one wherever it blocks or wakes a thread.
    pub fn full_fence(&mut self) {
        self.fence(Order::SEQ_CST).inspect(|&step| self.log(step));
    }

    pub fn flush_stores(&mut self) {
        if self.memory.as_mut().is_some_and(|memory| memory.flush()) {
            self.log(Step { thread: self.current as u32, action: Action::FLUSH, ..Plain::zeroed() });
        }
    }

    pub fn is_logging(&mut self) -> bool {
        let steps = self.summarise(|summary| summary.steps);
        self.trace.covers(steps) && !self.is_idle()
    }

    /// Logs a step that has no stack.
    pub fn log(&mut self, step: Step) {
        if self.is_logging() {
            self.trace.write(step, None);
        }
    }

    /// Logs a step of the running thread, where it stands.
    #[inline(always)]
    pub fn log_here(&mut self, step: impl FnOnce() -> Step) {
        if self.is_logging() {
            let (thread, caller) = (self.current as u32, self.thread().caller);
            self.thread().name = platform::thread_name();
            self.trace.write(Step { thread, name: self.threads[self.current].name, ..step() }, Some(caller));
        }
    }
}
