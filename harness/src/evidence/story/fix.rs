//! Finds the smallest change of orderings or fences under which C++20 no longer allows a schedule's stale reads.

use std::fmt::Write;

use kcsan_runtime::wire::schedule::Action;
use kcsan_runtime::wire::{Operation, Order};

use super::consistency::{Event, EventKind, is_allowed};
use super::named_step::{NamedStep, is_in_workspace, position};
use super::rows::order_name;
use crate::model::Frame;

/// Each try takes time in proportion to the steps.
const MOST_PLACES: usize = 64;

/// An atomic operation or a fence in the source, whose ordering a user can change.
struct Place<'a> {
    frame: &'a Frame,
    operation: Operation,
    order: Order,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    /// It gets whichever of acquire and release its operation can have.
    AcquireRelease,
    SeqCst,
    FenceBefore,
}

impl Place<'_> {
    /// `None` if the change would add nothing.
    fn order_after(&self, change: Change) -> Option<Order> {
        let order = match (change, self.operation) {
            (Change::FenceBefore, Operation::NONE) => return None,
            (Change::FenceBefore, _) => return Some(self.order),
            (Change::SeqCst, _) => Order::SEQ_CST,
            (_, Operation::LOAD | Operation::FAILED_COMPARE_EXCHANGE) => Order::ACQUIRE,
            (_, Operation::STORE) => Order::RELEASE,
            _ => Order::ACQ_REL,
        };
        Some(order).filter(|&order| order != self.order && self.order != Order::SEQ_CST)
    }

    fn describe(&self, change: Change) -> String {
        let what = match (change, self.operation) {
            (Change::FenceBefore, _) => "add fence(SeqCst) before the operation".into(),
            (_, operation) => {
                let noun = match operation {
                    Operation::NONE => "fence",
                    Operation::LOAD => "load",
                    Operation::STORE => "store",
                    Operation::FAILED_COMPARE_EXCHANGE => "failure of the compare-exchange",
                    _ => "read-modify-write",
                };
                let after = order_name(self.order_after(change).unwrap_or(self.order));
                format!("use {after} in place of {} for the {noun}", order_name(self.order))
            }
        };
        format!("{what} at {}  {}", position(self.frame), self.frame.source.as_deref().unwrap_or_default())
    }
}

/// The events of a schedule, each with its place if it has one.
struct Execution<'a> {
    events: Vec<(Event, Option<usize>)>,
    places: Vec<Place<'a>>,
}

impl<'a> Execution<'a> {
    fn of(steps: &'a [NamedStep]) -> Self {
        let (mut events, mut places) = (Vec::new(), Vec::<Place<'a>>::new());
        for named in steps {
            let (step, address) = (&named.step, named.step.address);
            let kind = match (step.action, step.operation) {
                (Action::ATOMIC, Operation::LOAD) => {
                    EventKind::Load { address, missed: step.detail as usize }
                }
                (Action::ATOMIC, Operation::FAILED_COMPARE_EXCHANGE) => {
                    EventKind::Load { address, missed: 0 }
                }
                (Action::ATOMIC, Operation::STORE) => EventKind::Store { address },
                (Action::ATOMIC, _) => EventKind::ReadModifyWrite { address },
                (Action::FENCE, _) => EventKind::Fence,
                (Action::SPAWN, _) => EventKind::Spawn { child: step.other },
                (Action::JOIN, _) => EventKind::Join { child: step.other },
                _ => continue,
            };
            let (operation, order) = (step.operation, step.order.base());
            let is_editable =
                matches!(step.action, Action::ATOMIC | Action::FENCE) && named.std_call().is_none();
            let place = named.place().filter(|_| is_editable).map(|frame| {
                let is_same = |known: &Place<'_>| {
                    (known.frame, known.operation, known.order) == (frame, operation, order)
                };
                places.iter().position(is_same).unwrap_or_else(|| {
                    places.push(Place { frame, operation, order });
                    places.len() - 1
                })
            });
            events.push((
                Event { thread: step.thread, kind, order, reads_initial_value: step.other == 0 },
                place,
            ));
        }
        Self { events, places }
    }

    fn is_allowed_with(&self, changes: &[(usize, Change)]) -> bool {
        let mut events = Vec::new();
        for &(mut event, place) in &self.events {
            for &(changed, change) in changes.iter().filter(|&&(changed, _)| Some(changed) == place) {
                event.order = self.places[changed].order_after(change).unwrap_or(event.order);
                if change == Change::FenceBefore {
                    events.push(Event { kind: EventKind::Fence, order: Order::SEQ_CST, ..event });
                }
            }
            events.push(event);
        }
        is_allowed(&events)
    }

    /// Makes a kind of change everywhere, and takes back each that is not needed.
    fn least_of(&self, change: Change) -> Option<Vec<(usize, Change)>> {
        let for_place = |index: usize| {
            // A fence that is there already is made stronger.
            let is_fence = self.places[index].operation == Operation::NONE;
            let change = if change == Change::FenceBefore && is_fence { Change::SeqCst } else { change };
            self.places[index].order_after(change).map(|_| (index, change))
        };
        let mut all: Vec<_> =
            (0..self.places.len()).rev().take(MOST_PLACES).rev().filter_map(for_place).collect();
        // What is taken back first is least likely to stay: a dependency's code, and then a new fence.
        all.sort_by_key(|&(index, change)| {
            (is_in_workspace(self.places[index].frame), change != Change::FenceBefore)
        });
        if self.is_allowed_with(&all) {
            return None;
        }
        if let Some(&single) = all.iter().rev().find(|&&single| !self.is_allowed_with(&[single])) {
            return Some(vec![single]);
        }
        for candidate in all.clone() {
            let rest: Vec<_> = all.iter().copied().filter(|&other| other != candidate).collect();
            if !self.is_allowed_with(&rest) {
                all = rest;
            }
        }
        Some(all)
    }
}

/// `None` if the schedule has no stale read and no spurious failure.
pub(super) fn advice(steps: &[NamedStep]) -> Option<String> {
    let chosen =
        || steps.iter().filter(|named| named.step.action == Action::ATOMIC && named.step.detail != 0);
    if chosen().all(|named| named.step.operation != Operation::LOAD) {
        // std retries its own.
        let place = position(chosen().find(|named| named.std_call().is_none())?.place()?);
        return Some(format!(
            "fix for this schedule: retry the weak compare-exchange at {place}, or use a strong one\n"
        ));
    }
    let execution = Some(Execution::of(steps)).filter(|execution| execution.is_allowed_with(&[]))?;
    let fixes = [Change::AcquireRelease, Change::SeqCst, Change::FenceBefore]
        .map(|change| execution.least_of(change));
    let Some(mut fix) = fixes.into_iter().flatten().min_by_key(Vec::len) else {
        return Some("No stronger ordering or fence outside std rules this schedule out.\n".into());
    };
    fix.sort_by_key(|&(index, _)| index);
    let mut text = String::from(
        "fix for this schedule, under which C++20 no longer allows it (others may need more):\n",
    );
    fix.iter()
        .for_each(|&(index, change)| _ = writeln!(text, " {}", execution.places[index].describe(change)));
    Some(text)
}
