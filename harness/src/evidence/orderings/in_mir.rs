//! The atomic operations of Rust, by the calls in a crate's MIR that name an ordering.
//!
//! The text is not a stable format. What is not understood here is only missing until a test reaches it.

use std::collections::HashMap;
use std::path::Path;

use kcsan_runtime::wire::{Operation, Order};

use super::half::{Half, Place, halves, operation_of};
use crate::evidence::symbols::relative_to;

fn order_of(value: &str) -> Option<Order> {
    Some(match value.rsplit_once("::sync::atomic::Ordering::")?.1 {
        "Relaxed" => Order::RELAXED,
        "Acquire" => Order::ACQUIRE,
        "Release" => Order::RELEASE,
        "AcqRel" => Order::ACQ_REL,
        "SeqCst" => Order::SEQ_CST,
        _ => return None,
    })
}

/// `span` is as in `src/lib.rs:5:4: 5:20`.
fn place_of(span: &str, root: &Path) -> Option<Place> {
    let [column, line, file] = span.rsplit_once(": ")?.0.rsplitn(3, ':').collect::<Vec<_>>()[..] else {
        return None;
    };
    Some(Place { file: relative_to(root, file), line: line.parse().ok()?, column: column.parse().ok()? })
}

/// A call that passes orderings which are known.
pub(crate) struct Choice {
    pub(crate) place: Place,
    pub(crate) orders: Vec<Order>,
    /// Empty unless the callee is named like one of std's atomic methods.
    pub(crate) halves: Vec<Half>,
}

/// The path of the function that `value` calls, and its arguments.
fn call_of(value: &str) -> Option<(&str, &str)> {
    let (call, _) = value.rsplit_once(") -> ")?;
    call.split_at_checked(["(copy ", "(move ", "(const "].iter().filter_map(|start| call.find(start)).min()?)
}

fn halves_of(place: &Place, path: &str, orders: &[Order]) -> Option<Vec<Half>> {
    let is_method = |name: &&str| {
        ["load", "store", "swap", "fence", "update", "try_update"].contains(name)
            || name.starts_with("fetch_")
            || name.starts_with("compare_exchange")
    };
    let operation = operation_of(path.rsplit("::").find(is_method)?);
    let count = if operation == Operation::COMPARE_EXCHANGE { 2 } else { 1 };
    (orders.len() == count).then(|| halves(place, operation, [orders[0], orders[count - 1]]))
}

pub(crate) fn in_mir(mir: &str, root: &Path) -> Vec<Choice> {
    // What each constant and each local of the present function is set to. Of several, the last counts.
    let (mut constants, mut locals) = (HashMap::new(), HashMap::new());
    let (mut found, mut constant, mut lines) = (Vec::new(), None, mir.lines());
    while let Some(line) = lines.next() {
        if line.ends_with('{') && !line.starts_with(' ') {
            constant = line.strip_prefix("const ").and_then(|rest| Some(rest.split_once(": ")?.0));
            locals.clear();
        }
        let Some((local, value)) =
            line.split_once("; //").and_then(|(code, _)| code.trim().split_once(" = "))
        else {
            continue;
        };
        let order_in = |operand: &str| {
            let name = operand.rsplit(' ').next()?;
            order_of(name).or(locals.get(name).or(constants.get(name)).copied())
        };
        if let Some((path, arguments)) = call_of(value) {
            let orders: Vec<Order> = arguments.split(", ").filter_map(order_in).collect();
            let span = lines.clone().take(2).find_map(|line| line.trim().strip_prefix("// + span: "));
            if let Some(place) = span.filter(|_| !orders.is_empty()).and_then(|span| place_of(span, root)) {
                found.push(Choice {
                    halves: halves_of(&place, path, &orders).unwrap_or_default(),
                    place,
                    orders,
                });
            }
        } else if let Some(order) = order_in(value) {
            locals.insert(local, order);
            constants.extend(constant.map(|name| (name, order)));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_half_of_a_call_with_known_orderings_stands_apart() {
        let mir = "const O: std::sync::atomic::Ordering = {
    _0 = std::sync::atomic::Ordering::Acquire; // scope 0 at a.rs:2:21: 2:28
}
fn g(_1: &std::sync::atomic::AtomicPtr<T>, _2: std::sync::atomic::Ordering) -> () {
    _7 = std::sync::atomic::Ordering::AcqRel; // scope 0 at a.rs:5:65: 5:71
    _4 = std::sync::atomic::AtomicPtr::<T>::compare_exchange(copy _1, move _5, move _6, move _7, const O) -> [return: bb3]; // scope 0
        // mir::ConstOperand
        // + span: a.rs:5:4: 5:20
    _8 = std::sync::atomic::AtomicPtr::<T>::load(copy _1, copy _2) -> [return: bb4]; // scope 0
        // mir::ConstOperand
        // + span: a.rs:6:4: 6:8
    _9 = std::sync::atomic::compiler_fence(move _7) -> [return: bb5]; // scope 0
        // mir::ConstOperand
        // + span: a.rs:7:4: 7:18";
        let found = in_mir(mir, Path::new("/"));
        let summary: Vec<_> = found
            .iter()
            .flat_map(|choice| &choice.halves)
            .map(|half| (half.place.line, half.name(), half.ordering))
            .collect();
        assert_eq!(summary, [(5, "acquire", "AcqRel"), (5, "release", "AcqRel"), (5, "failure", "Acquire")]);
    }
}
