//! An atomic operation in the source, and the halves of its ordering.

use kcsan_runtime::wire::{Operation, Order, Target};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(crate) file: String,
    pub(crate) line: u32,
    pub(crate) column: u32,
}

/// A part of an ordering that can be weakened on its own: its acquire, its release, or what `SeqCst` adds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Half {
    pub(crate) place: Place,
    /// [`Target::ACQUIRE_HALF`] and so on.
    pub(crate) bit: u32,
    pub(crate) ordering: &'static str,
}

impl Half {
    pub(crate) fn name(&self) -> &'static str {
        match self.bit {
            Target::ACQUIRE_HALF => "acquire",
            Target::RELEASE_HALF => "release",
            Target::SEQ_CST_PART => "seq-cst",
            _ => "failure",
        }
    }
}

pub(crate) fn halves(place: &Place, operation: Operation, [order, failure]: [Order; 2]) -> Vec<Half> {
    let name = |order: Order| match order.base() {
        Order::RELEASE => "Release",
        Order::ACQ_REL => "AcqRel",
        Order::SEQ_CST => "SeqCst",
        _ => "Acquire",
    };
    let all = [
        (operation != Operation::STORE && order.acquires(), Target::ACQUIRE_HALF, order),
        (operation != Operation::LOAD && order.releases(), Target::RELEASE_HALF, order),
        (operation == Operation::COMPARE_EXCHANGE && failure.acquires(), Target::FAILURE_HALF, failure),
        (order.base() == Order::SEQ_CST, Target::SEQ_CST_PART, order),
    ];
    let present = all.into_iter().filter(|&(is_there, ..)| is_there);
    present.map(|(_, bit, order)| Half { place: place.clone(), bit, ordering: name(order) }).collect()
}

/// `name` is that of a Rust method, or the end of a hook's.
pub(super) fn operation_of(name: &str) -> Operation {
    match name {
        "load" => Operation::LOAD,
        "store" => Operation::STORE,
        "fence" | "thread_fence" => Operation::NONE,
        _ if name.starts_with("compare_exchange") || name.ends_with("update") => Operation::COMPARE_EXCHANGE,
        _ => Operation::READ_MODIFY_WRITE,
    }
}
