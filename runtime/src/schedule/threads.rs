//! The threads of a schedule, and what each is waiting for.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::memory::ThreadViews;
use super::spin::Spin;
use super::strategy::Candidate;
use super::time::NEVER;
use crate::data::zeroed::Zeroed;
use crate::platform::{self, Caller};
use crate::wire::ThreadName;
use crate::wire::schedule::{MOST_THREADS, WaitKind};

/// What a thread blocks on.
#[derive(Clone, Copy)]
pub struct Wait<'a> {
    pub kind: WaitKind,
    /// What a wake must name. For a join it is the thread's number.
    pub address: usize,
    /// A wake must share one of these bits.
    pub bits: u32,
    pub deadline: u64,
    /// Says whether the wait is over without a wake. The running thread calls it.
    pub probe: Option<&'a dyn Fn() -> bool>,
    /// For a futex: the value that the thread saw.
    pub expected: u32,
}

impl Wait<'_> {
    pub fn new(kind: WaitKind, address: usize, deadline: u64) -> Self {
        Self { kind, address, bits: u32::MAX, deadline, probe: None, expected: 0 }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waking {
    Woken,
    TimedOut,
}

pub struct Thread {
    /// Its kind is `NONE` while the thread is ready.
    pub wait: Wait<'static>,
    pub waking: Waking,
    pub has_ended: bool,
    /// It has passed no preemption point since it started or woke.
    pub is_fresh: bool,
    /// Its last atomic operation was a `SeqCst` one that x86 makes with a locked instruction.
    pub was_locked: bool,
    /// Uninstrumented code has run since it began to wait.
    pub may_have_missed_wake: bool,
    pub steps: u32,
    /// Its plain accesses since its last step.
    pub accesses: u32,
    /// When it last stopped running or began to wait, in the scheduler's count of such events.
    pub waits_since: u64,
    /// The place of its next decision in the script.
    pub cursor: usize,
    pub random_calls: u32,
    pub handle: usize,
    pub kernel_id: u32,
    pub name: ThreadName,
    /// Where it made its last step.
    pub caller: Caller,
    pub candidate: Candidate,
    pub views: ThreadViews,
    pub spin: Spin,
}

impl Thread {
    pub fn is_ready(&self) -> bool {
        self.wait.kind == WaitKind::NONE && !self.has_ended
    }

    pub fn has_deadline(&self) -> bool {
        self.wait.kind != WaitKind::NONE && self.wait.deadline != NEVER
    }
}

/// Zeros are a table with no thread.
pub struct Threads {
    count: usize,
    live_count: usize,
    /// The numbers of those that have not ended, in rising order.
    live: [u16; MOST_THREADS],
    all: [Thread; MOST_THREADS],
}

impl Threads {
    /// Returns the new thread's number, unless there are too many.
    pub fn add(&mut self) -> Option<usize> {
        let number = Some(self.count).filter(|&number| number < MOST_THREADS)?;
        self.live[self.live_count] = number as u16;
        (self.count, self.live_count) = (number + 1, self.live_count + 1);
        Some(number)
    }

    pub fn remove(&mut self, number: usize) {
        self[number].has_ended = true;
        let place = self.live[..self.live_count].partition_point(|&live| usize::from(live) < number);
        self.live.copy_within(place + 1..self.live_count, place);
        self.live_count -= 1;
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn live_count(&self) -> usize {
        self.live_count
    }

    /// The number of the live thread at that place, for loops that change the scheduler as they go.
    pub fn live_at(&self, place: usize) -> usize {
        self.live[place].into()
    }

    pub fn live(&self) -> impl Iterator<Item = (usize, &Thread)> {
        self.live[..self.live_count].iter().map(|&number| (number.into(), &self.all[usize::from(number)]))
    }

    pub fn each_live(&mut self, mut visit: impl FnMut(&mut Thread)) {
        self.live[..self.live_count].iter().for_each(|&number| visit(&mut self.all[usize::from(number)]));
    }

    /// The one that has waited longest, of those that `is_wanted`.
    pub fn longest_waiting(&self, is_wanted: impl Fn(usize, &Thread) -> bool) -> Option<usize> {
        let wanted = self.live().filter(|&(number, thread)| is_wanted(number, thread));
        wanted.min_by_key(|(_, thread)| thread.waits_since).map(|(number, _)| number)
    }

    /// libc gives the handle of a thread that has been joined to a later one.
    pub fn with_handle(&self, handle: usize) -> Option<usize> {
        self.all[..self.count].iter().rposition(|thread| thread.handle == handle)
    }
}

impl core::ops::Index<usize> for Threads {
    type Output = Thread;

    fn index(&self, number: usize) -> &Thread {
        &self.all[number % MOST_THREADS]
    }
}

impl core::ops::IndexMut<usize> for Threads {
    fn index_mut(&mut self, number: usize) -> &mut Thread {
        &mut self.all[number % MOST_THREADS]
    }
}

/// Each thread's futex, which is 1 when it may run.
// SAFETY: atomics.
static MAY_RUN: Zeroed<[AtomicU32; MOST_THREADS]> = unsafe { Zeroed::new() };

/// The caller must leave the scheduler's state alone from here on, until `await_turn` returns.
pub fn resume(number: usize) {
    // Release: hands the scheduler's state and the program's memory to that thread.
    MAY_RUN[number % MOST_THREADS].store(1, Release);
    platform::wake(&MAY_RUN[number % MOST_THREADS]);
}

pub fn await_turn(number: usize) {
    // Acquire: pairs with `resume`.
    while MAY_RUN[number % MOST_THREADS].swap(0, Acquire) == 0 {
        platform::wait_for_ever(&MAY_RUN[number % MOST_THREADS], 0);
    }
}
