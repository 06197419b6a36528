//! Shares the processors among runs by how busy each is, so that a run which sleeps holds no processor.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::load::CORE;
use super::parallel::lock;

/// At most this many runs share a processor, since idle ones may all wake at once.
const RUNS_PER_CORE: usize = 4;

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// What a run asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// The run is expected to have this load. It starts once that much, or one whole processor, is free.
    Share(u32),
    /// No other run may be under way.
    Exclusive,
}

pub(crate) struct Processors {
    cores: usize,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Runs are let in by their tickets, in order.
    issued: u64,
    admitted: u64,
    runs: HashMap<u64, Run>,
    /// For each binary, its part of the time up to `charged_until`.
    charged: HashMap<usize, Duration>,
    charged_until: Option<Instant>,
}

impl State {
    /// Divides the time since the last call among the binaries, by the loads of their runs.
    fn charge(&mut self, now: Instant) {
        let passed = self.charged_until.replace(now).map_or(Duration::ZERO, |last| now - last);
        // A run that only sleeps still takes the time, if no other does.
        let weight = |run: &Run| if let Need::Share(load) = run.need { load.max(1) } else { CORE };
        let total: u32 = self.runs.values().map(weight).sum();
        for run in self.runs.values() {
            *self.charged.entry(run.binary).or_default() += passed * weight(run) / total;
        }
    }
}

struct Run {
    binary: usize,
    need: Need,
    neighbours: BTreeSet<usize>,
}

/// The right to run processes, until it is dropped.
pub(crate) struct Permit<'a> {
    processors: &'a Processors,
    ticket: u64,
}

impl Default for Processors {
    fn default() -> Self {
        Self { cores: cores(), state: Mutex::default(), changed: Condvar::new() }
    }
}

impl Processors {
    pub(crate) fn most_runs(&self) -> usize {
        self.cores * RUNS_PER_CORE
    }

    fn has_room(&self, state: &State, need: Need) -> bool {
        let load = |run: &Run| if let Need::Share(load) = run.need { Some(load as usize) } else { None };
        let fits = match (need, state.runs.values().map(load).sum::<Option<usize>>()) {
            (Need::Share(wanted), Some(taken)) => {
                taken + wanted.min(CORE) as usize <= self.cores * CORE as usize
            }
            _ => false,
        };
        state.runs.is_empty() || (fits && state.runs.len() < self.most_runs())
    }

    pub(crate) fn admit(&self, binary: usize, need: Need) -> Permit<'_> {
        let mut state = lock(&self.state);
        let ticket = state.issued;
        state.issued += 1;
        let must_wait = |state: &mut State| state.admitted != ticket || !self.has_room(state, need);
        let mut state = self.changed.wait_while(state, must_wait).unwrap_or_else(PoisonError::into_inner);
        state.admitted += 1;
        state.charge(Instant::now());
        let neighbours = state.runs.values().map(|run| run.binary).collect();
        state.runs.values_mut().for_each(|run| _ = run.neighbours.insert(binary));
        state.runs.insert(ticket, Run { binary, need, neighbours });
        self.changed.notify_all();
        Permit { processors: self, ticket }
    }

    /// How long the binary has had the processors. What other binaries have had of them does not count.
    pub(crate) fn time_used(&self, binary: usize) -> Duration {
        let mut state = lock(&self.state);
        state.charge(Instant::now());
        state.charged.get(&binary).copied().unwrap_or_default()
    }
}

impl Permit<'_> {
    pub(crate) fn note_load(&self, measured: u32) {
        let mut state = lock(&self.processors.state);
        state.charge(Instant::now());
        if let Some(Run { need: Need::Share(load), .. }) = state.runs.get_mut(&self.ticket) {
            *load = load.midpoint(measured);
        }
        if self.processors.has_room(&state, Need::Share(CORE / 4)) {
            self.processors.changed.notify_all();
        }
    }

    pub(crate) fn had_neighbours(&self) -> bool {
        !lock(&self.processors.state).runs[&self.ticket].neighbours.is_empty()
    }

    /// The other binaries that have had a process beside this one.
    pub(crate) fn other_binaries(&self) -> BTreeSet<usize> {
        let run = &lock(&self.processors.state).runs[&self.ticket];
        run.neighbours.iter().copied().filter(|&other| other != run.binary).collect()
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.processors.state);
        state.charge(Instant::now());
        state.runs.remove(&self.ticket);
        self.processors.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_that_sleeps_gives_up_its_processor() {
        let processors = Processors { cores: 2, ..Processors::default() };
        let has_room = |need| processors.has_room(&lock(&processors.state), need);
        let first = processors.admit(0, Need::Share(2 * CORE));
        assert!(!has_room(Need::Share(CORE)));
        first.note_load(0);
        assert!(has_room(Need::Share(CORE)) && !has_room(Need::Exclusive));
        drop(processors.admit(7, Need::Share(CORE)));
        assert_eq!(first.other_binaries(), [7].into());
        drop(first);
        let _alone = processors.admit(0, Need::Exclusive);
        assert!(!has_room(Need::Share(0)));
    }

    #[test]
    fn a_binary_is_charged_for_its_part_of_the_load() {
        let charged_ms = |runs: &[(usize, Need)]| {
            let run = |&(binary, need): &(usize, Need)| Run { binary, need, neighbours: BTreeSet::new() };
            let mut state = State { runs: (0..).zip(runs.iter().map(run)).collect(), ..State::default() };
            let start = Instant::now();
            state.charge(start);
            state.charge(start + Duration::from_secs(1));
            [0, 1].map(|binary| state.charged.get(&binary).map_or(0, Duration::as_millis))
        };
        assert_eq!(charged_ms(&[]), [0, 0]);
        assert_eq!(charged_ms(&[(1, Need::Exclusive)]), [0, 1000]);
        assert_eq!(charged_ms(&[(0, Need::Share(0))]), [1000, 0]);
        assert_eq!(charged_ms(&[(0, Need::Share(CORE)), (0, Need::Share(CORE))]), [1000, 0]);
        assert_eq!(charged_ms(&[(0, Need::Share(CORE)), (1, Need::Share(3 * CORE))]), [250, 750]);
    }
}
