//! The stale reads against the axioms, on seeded random programs.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use super::super::{Location, Memory, Rule, ThreadViews};
use super::axioms::allowed_outcomes;
use super::programs::{Kind, Outcome, Program, VARIABLES, parse, random_program};
use crate::data::arena::Arena;

const PROGRAMS: u64 = 1500;
const SCHEDULES: usize = 300;

static CASES: LazyLock<Vec<(Program, BTreeSet<Outcome>)>> = LazyLock::new(|| {
    let programs = (0..PROGRAMS).map(|seed| random_program(&mut StdRng::seed_from_u64(seed)));
    programs.map(|program| (program.clone(), allowed_outcomes(&program))).collect()
});

fn memory(dropped_rule: Option<Rule>) -> Box<Memory> {
    // SAFETY: zeros are a memory with no history and an empty arena, and the rule is written before it is read.
    unsafe {
        let mut memory = Box::<Memory>::new_uninit();
        memory.as_mut_ptr().write_bytes(0, 1);
        (&raw mut (*memory.as_mut_ptr()).dropped_rule).write(dropped_rule);
        let mut memory = memory.assume_init();
        let arena: &Arena = Box::leak(Box::new(std::mem::zeroed()));
        arena.allow(1 << 20);
        memory.start(arena);
        memory
    }
}

/// One schedule, with the calls that the scheduler makes.
fn run(memory: &mut Memory, program: &Program, random: &mut StdRng) -> Outcome {
    memory.forget(0, VARIABLES * 16);
    let (mut main, mut values) = (ThreadViews::default(), [0; VARIABLES]);
    let mut views: Vec<ThreadViews> =
        (1..=program.len()).map(|number| memory.spawn(&mut main, number)).collect();
    let (mut done, mut outcome) = (vec![0; program.len()], vec![0; program.iter().map(Vec::len).sum()]);
    while let Some(thread) =
        (0..program.len()).filter(|&thread| done[thread] < program[thread].len()).choose(random)
    {
        let (instruction, views) = (program[thread][done[thread]], &mut views[thread]);
        let number = program[..thread].iter().map(Vec::len).sum::<usize>() + done[thread];
        let (value, order) = (&mut values[instruction.variable], instruction.order);
        let location = Location { address: instruction.variable * 16, size: 8, value: *value };
        match instruction.kind {
            Kind::Fence => memory.fence(views, order),
            Kind::Load => {
                let missed = random.random_range(0..=memory.most_missed(views, location, order));
                outcome[number] = memory.older_store(location, missed).unwrap().0 as u8;
                memory.load(views, location, missed, order);
            }
            _ => {
                outcome[number] = if instruction.reads() { *value as u8 } else { 0 };
                *value = number as u128 + 1;
                memory.store(views, location, *value, order, instruction.reads(), Some([0; _]));
            }
        }
        done[thread] += 1;
    }
    outcome
}

fn reached(memory: &mut Memory, program: &Program) -> BTreeSet<Outcome> {
    let mut random = StdRng::seed_from_u64(0);
    (0..SCHEDULES).map(|_| run(memory, program, &mut random)).collect()
}

#[test]
fn no_outcome_is_forbidden_and_most_that_are_allowed_are_reached() {
    let (mut memory, mut reached_count, mut allowed_count) = (memory(None), 0, 0);
    for (program, allowed) in CASES.iter() {
        let reached = reached(&mut memory, program);
        assert!(reached.is_subset(allowed), "{program:#?} gives {:?}", reached.difference(allowed));
        (reached_count, allowed_count) = (reached_count + reached.len(), allowed_count + allowed.len());
    }
    println!("reached {reached_count} of the {allowed_count} allowed outcomes of {PROGRAMS} programs");
    assert!(reached_count * 100 >= allowed_count * 85);
}

#[test]
fn without_any_one_rule_a_forbidden_outcome_comes() {
    for rule in [
        Rule::SeqCstLoadsFollowTheOrder,
        Rule::SeqCstLoadsFollowFences,
        Rule::WritesAreSeen,
        Rule::ReadsAreSeen,
        Rule::SeqCstWritesEnter,
        Rule::SeqCstReadsEnter,
        Rule::FencesPassViewsOn,
        Rule::LoadsAcquire,
        Rule::FencesAcquire,
        Rule::FencesRelease,
        Rule::ReleaseSequencesContinue,
    ] {
        let mut memory = memory(Some(rule));
        assert!(
            CASES.iter().any(|(program, allowed)| !reached(&mut memory, program).is_subset(allowed)),
            "{rule:?}"
        );
    }
}

#[test]
fn the_classic_outcomes_are_reached_but_for_those_that_run_against_the_order_of_execution() {
    // Each has whether C++20 allows it, and whether we reach it.
    for (name, text, outcome, expected) in [
        ("message passing", "wx wy | ry rx", &[0, 0, 2, 0][..], (true, true)),
        ("the same, released and acquired", "wx wyl | rya rx", &[0, 0, 2, 0], (false, false)),
        ("store buffering", "wxl rya | wyl rxa", &[0, 0, 0, 0], (true, true)),
        ("the same with fences", "wx fs ry | wy fs rx", &[0; 6], (false, false)),
        ("the same with SeqCst loads alone", "wx rys | wy rxs", &[0; 4], (true, true)),
        ("independent reads", "wxl | wyl | rxa rya | rya rxa", &[0, 0, 1, 0, 2, 0], (true, true)),
        ("load buffering", "rx wy | ry wx", &[4, 0, 2, 0], (true, false)),
        ("two stores that cross", "wx uy | wy ux", &[0; 4], (true, false)),
    ] {
        let program = parse(text);
        let found = [allowed_outcomes(&program), reached(&mut memory(None), &program)];
        assert_eq!((found[0].contains(outcome), found[1].contains(outcome)), expected, "{name}");
    }
}
