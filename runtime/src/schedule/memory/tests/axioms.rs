//! The outcomes that C++20 allows, by trying every modification order and every choice of stores to read.
//!
//! It follows [intro.races], [atomics.order] and [atomics.fences], and shares nothing with the views.

use std::collections::BTreeSet;

use super::programs::{Instruction, Kind, Outcome, Program, VARIABLES};
use crate::wire::Order;

const MOST_EVENTS: usize = 16;

/// For each event, a bit for each event that it is related to.
#[derive(Clone, Copy, Default, PartialEq)]
struct Relation([u16; MOST_EVENTS]);

impl Relation {
    fn of(events: usize, holds: impl Fn(usize, usize) -> bool) -> Self {
        let row = |from| (0..events).filter(|&to| from < events && holds(from, to)).map(|to| 1 << to).sum();
        Self(std::array::from_fn(row))
    }

    fn has(self, from: usize, to: usize) -> bool {
        self.0[from] >> to & 1 != 0
    }

    fn or(self, other: Self) -> Self {
        Self(std::array::from_fn(|from| self.0[from] | other.0[from]))
    }

    fn then(self, other: Self) -> Self {
        Self(self.0.map(|mut middles| {
            let mut reached = 0;
            while middles != 0 {
                reached |= other.0[middles.trailing_zeros() as usize];
                middles &= middles - 1;
            }
            reached
        }))
    }

    fn closure(self) -> Self {
        let longer = self.or(self.then(self));
        if longer == self { self } else { longer.closure() }
    }

    fn is_irreflexive(self) -> bool {
        (0..MOST_EVENTS).all(|event| !self.has(event, event))
    }
}

struct Execution<'a> {
    events: &'a [(usize, Instruction)],
    /// Each write's place in the modification order of its variable, from 1. The initial value has 0.
    places: &'a [usize],
    /// The write that each read returns, unless it returns the initial value.
    sources: &'a [Option<usize>],
}

impl Execution<'_> {
    fn is_consistent(&self) -> bool {
        let (events, count) = (self.events, self.events.len());
        let only = |is_wanted: &dyn Fn(Instruction) -> bool| {
            Relation::of(count, |a, b| a == b && is_wanted(events[a].1))
        };
        let (is_fence, is_seq_cst) =
            (|it: Instruction| it.kind == Kind::Fence, |it: Instruction| it.order == Order::SEQ_CST);
        let (all, fences, seq_cst) = (only(&|_| true), only(&is_fence), only(&is_seq_cst));
        let sequenced_before = Relation::of(count, |a, b| a < b && events[a].0 == events[b].0);
        let reads_from = Relation::of(count, |a, b| self.sources[b] == Some(a));
        let release_sequence = all.or(reads_from.then(only(&Instruction::writes)).closure());
        let synchronizes_with = only(&|it| it.order.releases())
            .then(all.or(fences.then(sequenced_before)))
            .then(release_sequence)
            .then(reads_from)
            .then(all.or(sequenced_before.then(fences)))
            .then(only(&|it| it.order.acquires()));
        let happens_before = sequenced_before.or(synchronizes_with).closure();
        // A read comes after the write that it returns, and before the next one.
        let rank = |event: usize| match events[event].1.writes() {
            true => 2 * self.places[event],
            false => 2 * self.sources[event].map_or(0, |source| self.places[source]) + 1,
        };
        let is_same_variable =
            |a: Instruction, b: Instruction| !is_fence(a) && !is_fence(b) && a.variable == b.variable;
        let coherence =
            Relation::of(count, |a, b| is_same_variable(events[a].1, events[b].1) && rank(a) < rank(b));
        let strongly_happens_before = sequenced_before
            .or(seq_cst.then(synchronizes_with).then(seq_cst))
            .or(sequenced_before.then(happens_before).then(sequenced_before));
        let through_fences =
            all.or(fences.then(happens_before)).then(coherence).then(all.or(happens_before.then(fences)));
        let total_order = seq_cst.then(strongly_happens_before.closure().or(through_fences)).then(seq_cst);
        happens_before.is_irreflexive()
            && happens_before.then(coherence).is_irreflexive()
            && total_order.closure().is_irreflexive()
    }
}

/// Every way to take one of each list.
fn choices<T: Clone>(lists: &[Vec<T>]) -> Vec<Vec<T>> {
    lists.iter().fold(vec![Vec::new()], |starts, list| {
        starts
            .iter()
            .flat_map(|start| list.iter().map(move |next| [&start[..], std::slice::from_ref(next)].concat()))
            .collect()
    })
}

fn permutations(items: &[usize]) -> Vec<Vec<usize>> {
    let Some((&first, rest)) = items.split_first() else { return vec![Vec::new()] };
    let insertions =
        |order: Vec<usize>| (0..=rest.len()).map(move |at| [&order[..at], &[first], &order[at..]].concat());
    permutations(rest).into_iter().flat_map(insertions).collect()
}

pub fn allowed_outcomes(program: &Program) -> BTreeSet<Outcome> {
    let numbered =
        program.iter().enumerate().flat_map(|(thread, code)| code.iter().map(move |&it| (thread, it)));
    let events: Vec<(usize, Instruction)> = numbered.collect();
    let writes_to = |variable| {
        Vec::from_iter(
            (0..events.len()).filter(|&at| events[at].1.writes() && events[at].1.variable == variable),
        )
    };
    let mut outcomes = BTreeSet::new();
    for orders in choices(&Vec::from_iter((0..VARIABLES).map(|variable| permutations(&writes_to(variable)))))
    {
        let place = |event: usize| {
            orders[events[event].1.variable].iter().position(|&it| it == event).map_or(0, |at| at + 1)
        };
        let places: Vec<usize> = (0..events.len()).map(place).collect();
        let candidates = |event: usize| {
            let order = &orders[events[event].1.variable];
            match events[event].1.kind {
                Kind::Load => [None].into_iter().chain(order.iter().copied().map(Some)).collect(),
                // A read-modify-write reads the write right before its own.
                Kind::Swap => vec![places[event].checked_sub(2).map(|before| order[before])],
                _ => vec![None],
            }
        };
        for sources in choices(&Vec::from_iter((0..events.len()).map(candidates))) {
            let outcome: Outcome =
                sources.iter().map(|source| source.map_or(0, |write| write as u8 + 1)).collect();
            if !outcomes.contains(&outcome)
                && (Execution { events: &events, places: &places, sources: &sources }).is_consistent()
            {
                outcomes.insert(outcome);
            }
        }
    }
    outcomes
}
