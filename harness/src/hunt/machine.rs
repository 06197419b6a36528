//! Shares the processors among runs by how busy each is, so that one which sleeps holds none.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use crate::run::CORE;

/// However idle they are, only so many runs share a processor. They may all wake at once.
const RUNS_PER_CORE: usize = 4;

pub(super) fn processors() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What a run asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// It starts with this load, once that much of one processor is free.
    Share(u32),
    Solitude,
}

pub(crate) struct Machine {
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
}

struct Run {
    binary: usize,
    need: Need,
    neighbours: BTreeSet<usize>,
}

/// The right to run processes, until it is dropped.
pub(super) struct Permit<'a> {
    machine: &'a Machine,
    ticket: u64,
}

impl Default for Machine {
    fn default() -> Self {
        Self { cores: processors(), state: Mutex::default(), changed: Condvar::new() }
    }
}

impl Machine {
    pub(super) fn most_runs(&self) -> usize {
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

    pub(super) fn admit(&self, binary: usize, need: Need) -> Permit<'_> {
        let mut state = lock(&self.state);
        let ticket = state.issued;
        state.issued += 1;
        let must_wait = |state: &mut State| state.admitted != ticket || !self.has_room(state, need);
        let mut state = self.changed.wait_while(state, must_wait).unwrap_or_else(PoisonError::into_inner);
        state.admitted += 1;
        let neighbours = state.runs.values().map(|run| run.binary).collect();
        state.runs.values_mut().for_each(|run| _ = run.neighbours.insert(binary));
        state.runs.insert(ticket, Run { binary, need, neighbours });
        self.changed.notify_all();
        Permit { machine: self, ticket }
    }
}

impl Permit<'_> {
    pub(super) fn note_load(&self, measured: u32) {
        let mut state = lock(&self.machine.state);
        if let Some(Run { need: Need::Share(load), .. }) = state.runs.get_mut(&self.ticket) {
            *load = load.midpoint(measured);
        }
        if self.machine.has_room(&state, Need::Share(CORE / 4)) {
            self.machine.changed.notify_all();
        }
    }

    /// The binaries that have had a process beside this one's.
    pub(super) fn neighbours(&self) -> BTreeSet<usize> {
        lock(&self.machine.state).runs[&self.ticket].neighbours.clone()
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        lock(&self.machine.state).runs.remove(&self.ticket);
        self.machine.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_that_sleeps_gives_up_its_processor() {
        let machine = Machine { cores: 2, ..Machine::default() };
        let has_room = |need| machine.has_room(&lock(&machine.state), need);
        let first = machine.admit(0, Need::Share(2 * CORE));
        assert!(!has_room(Need::Share(CORE)));
        first.note_load(0);
        assert!(has_room(Need::Share(CORE)) && !has_room(Need::Solitude));
        drop(machine.admit(7, Need::Share(CORE)));
        assert_eq!(first.neighbours(), [7].into());
        drop(first);
        let _alone = machine.admit(0, Need::Solitude);
        assert!(!has_room(Need::Share(0)));
    }
}
