//! Loom's check of what the clocks share between threads. The lock and the slots are compiled a second
//! time here, with its atomics.
#![allow(clippy::duplicate_mod)]

#[path = "../lock.rs"]
mod lock;
#[allow(dead_code)]
#[path = "../slots.rs"]
mod slots;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use loom::cell::UnsafeCell;
use loom::sync::atomic::{self, AtomicBool, fence};
use loom::{hint, thread};

use self::lock::Lock;
use self::slots::Slots;
use crate::state::clocks::clock::{self, Clock};

const SLOTS: usize = 3;

/// Returns false if its thread came too early to check anything.
type Role<T> = fn(&T) -> bool;

/// Runs each role on a thread. In some interleaving all must have come in time.
fn check<T: 'static>(make: fn() -> T, roles: &'static [Role<T>]) {
    let ever_checked = Arc::new(std::sync::atomic::AtomicBool::new(false));
    let (mut model, noted) = (loom::model::Builder::new(), ever_checked.clone());
    model.preemption_bound = Some(if roles.len() > 2 { 1 } else { 2 });
    model.check(move || {
        let shared = std::rc::Rc::new(make());
        let spawn = |role: &'static Role<T>| {
            let shared = shared.clone();
            thread::spawn(move || role(&shared))
        };
        let threads: Vec<_> = roles.iter().map(spawn).collect();
        let in_time: Vec<bool> = threads.into_iter().map(|thread| thread.join().unwrap()).collect();
        noted.fetch_or(!in_time.contains(&false), Relaxed);
    });
    assert!(ever_checked.load(Relaxed));
}

/// An atomic variable of the program, and whether its object knows of the write to it.
#[derive(Default)]
struct Variable {
    lock: Lock,
    value: AtomicBool,
    is_noted: UnsafeCell<bool>,
}

impl Variable {
    fn write(&self) -> bool {
        let found = self.lock.lock().unwrap();
        // SAFETY: loom checks that the access is exclusive.
        self.is_noted.with_mut(|is_noted| unsafe { *is_noted = true });
        self.value.store(true, Release);
        self.lock.unlock(found, true);
        true
    }

    fn read_twice(&self) -> bool {
        let found = self.lock.lock().unwrap();
        // SAFETY: as in `write`.
        let is_noted = self.is_noted.with(|is_noted| unsafe { *is_noted });
        assert_eq!(self.value.load(SeqCst), is_noted);
        let seen = self.lock.unlock(found, false);
        let value = self.value.load(SeqCst);
        assert!(value == is_noted || self.lock.version() != seen, "a write went by unnoticed");
        value != is_noted
    }
}

#[test]
fn a_reader_that_skips_the_lock_misses_no_write() {
    check(Variable::default, &[Variable::write, Variable::read_twice]);
}

#[test]
fn writers_take_turns() {
    check(Variable::default, &[Variable::write, Variable::write]);
}

/// The thread on slot 0 makes an access in epoch 1, and the program's flags tell other threads of it.
struct Program {
    slots: Slots,
    flags: [AtomicBool; 2],
}

fn program() -> Program {
    let slots = Slots::default();
    for _ in 0..2 {
        slots.advance(slots.claim(None, SLOTS, SLOTS).unwrap(), false);
    }
    Program { slots, flags: Default::default() }
}

fn empty_clock() -> Box<Clock> {
    // SAFETY: zeros are an empty clock.
    Box::new(unsafe { std::mem::zeroed() })
}

impl Program {
    fn as_unknown_code<R>(&self, slot: usize, work: impl FnOnce() -> R) -> (R, Box<Clock>) {
        let mut known = empty_clock();
        self.slots.enter(slot);
        let result = work();
        self.slots.leave(slot, &mut known);
        (result, known)
    }

    fn release(&self) -> bool {
        self.slots.advance(0, true);
        self.flags[0].store(true, Release);
        true
    }

    fn acquire(&self, flag: usize) -> bool {
        let (mut known, mut seen) = (empty_clock(), 0);
        let is_raised = self.flags[flag].load(Acquire);
        self.slots.acquire_uninstrumented(&mut known, &mut seen);
        assert!(!is_raised || known.of(0) > 1, "an edge was lost");
        is_raised
    }
}

#[test]
fn what_unknown_code_releases_is_acquired() {
    let release = |program: &Program| {
        program.as_unknown_code(0, || program.flags[0].store(true, Release));
        true
    };
    check(program, vec![release, |program: &Program| program.acquire(0)].leak());
}

#[test]
fn a_fence_releases_through_unknown_codes_relaxed_store() {
    let release = |program: &Program| {
        program.slots.advance(0, true);
        fence(Release);
        program.as_unknown_code(0, || program.flags[0].store(true, Relaxed));
        true
    };
    check(program, vec![release, |program: &Program| program.acquire(0)].leak());
}

/// The load is relaxed, since the program's own acquire fence may follow it.
#[test]
fn unknown_code_acquires_what_was_released() {
    let acquire = |program: &Program| {
        let (is_raised, known) = program.as_unknown_code(1, || program.flags[0].load(Relaxed));
        assert!(!is_raised || known.of(0) > 1, "an edge was lost");
        is_raised
    };
    check(program, vec![Program::release, acquire].leak());
}

#[test]
fn unknown_code_passes_a_release_on() {
    let pass_on = |program: &Program| {
        program.slots.begin_unseen_sync();
        program.flags[1].store(program.flags[0].load(Acquire), Release);
        program.slots.end_unseen_sync();
        true
    };
    check(program, vec![Program::release, pass_on, |program: &Program| program.acquire(1)].leak());
}

#[test]
fn a_slot_has_one_thread_at_a_time() {
    type Table = (Slots, UnsafeCell<()>);
    fn use_the_slot((slots, state): &Table) -> bool {
        let slot = slots.claim(None, 1, 1);
        slot.inspect(|&slot| (state.with_mut(|_| ()), slots.give_back(slot)).1).is_some()
    }
    check(Table::default, &[use_the_slot, use_the_slot]);
}
