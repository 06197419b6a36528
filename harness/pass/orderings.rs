//! Lists the atomic operations that the source asks for, so that those which no test reaches can be named.

use std::collections::BTreeSet;
use std::path::Path;

use crate::llvm::{Module, Value};
use crate::pass_protocol::ORDERINGS_SECTION;
use crate::{atomics, standard};

/// C's `memory_order` for each variant of Rust's `Ordering`.
const BY_VARIANT: [u64; 5] = [0, 3, 2, 4, 5];
/// The ends of the names of the methods that take orderings last, and how many. Others start with `fetch_`.
const METHODS: [(&str, &str, usize); 9] = [
    ("4load", "load", 1),
    ("5store", "store", 1),
    ("4swap", "modify", 1),
    ("5fence", "fence", 1),
    ("16compare_exchange", "exchange", 2),
    ("21compare_exchange_weak", "exchange", 2),
    ("12fetch_update", "exchange", 2),
    ("10try_update", "exchange", 2),
    ("6update", "exchange", 2),
];

/// A call to one of std's atomic methods that is not inlined yet, if its orderings are constants.
fn of_call(call: Value) -> Option<(&'static str, Vec<u64>)> {
    let (_, method) =
        call.callee_name().split_once("4sync6atomic").filter(|(root, _)| root.contains("4core"))?;
    let known =
        METHODS.iter().find(|(name, ..)| method.contains(name)).map(|&(_, kind, count)| (kind, count));
    let (kind, count) = known.or(method.contains("fetch_").then_some(("modify", 1)))?;
    // A closure's captures may come after them.
    let is_byte = |argument: &Value| {
        llvm!(GetTypeKind(argument.value_type()) -> u32) == 8
            && llvm!(GetIntTypeWidth(argument.value_type()) -> u32) == 8
    };
    let bytes: Vec<Value> = call.arguments().into_iter().filter(is_byte).collect();
    let orders = bytes
        .get(bytes.len().checked_sub(count)?..)?
        .iter()
        .map(|order| BY_VARIANT.get(order.number()? as usize).copied());
    Some((kind, orders.collect::<Option<_>>()?))
}

fn entry(instruction: Value) -> Option<String> {
    let (kind, orders) = match atomics::kind(instruction) {
        Some(kind) => (kind, atomics::orderings(instruction).into_iter().map(atomics::hook_order).collect()),
        None => of_call(instruction)?,
    };
    let place = instruction.locations().find(|place| !standard::is_atomics_file(place.file()))?;
    if standard::is_std_file(place.file()) || orders.iter().all(|&order| order == 0) {
        return None;
    }
    let ((line, column), file) = (place.line_and_column(), Path::new(place.directory()).join(place.file()));
    Some(format!(
        "{line}\t{column}\t{kind}\t{}\t{}\t{}\n",
        orders[0],
        orders.get(1).unwrap_or(&0),
        file.display()
    ))
}

pub fn list(module: Module, functions: &[Value]) {
    let entries: BTreeSet<String> =
        functions.iter().flat_map(|function| function.instructions()).filter_map(entry).collect();
    if !entries.is_empty() {
        let text: String =
            entries.iter().flat_map(|entry| entry.bytes()).map(|byte| format!("\\{byte:03o}")).collect();
        module.append_assembly(&format!(
            ".pushsection {ORDERINGS_SECTION},\"\"\n.ascii \"{text}\"\n.popsection"
        ));
    }
}
