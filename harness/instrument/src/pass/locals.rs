//! Finds where a local variable ends. Its end counts as a write, as a free does.

use std::collections::{HashMap, HashSet};

use super::llvm::{Block, Value, opcode};

/// Returns the instructions before which `local` ends. `exits` holds the returns of its function.
pub fn ends(local: Value, exits: &[Value]) -> Vec<Value> {
    let markers: Vec<Value> =
        local.users().filter(|user| user.callee_name().starts_with("llvm.lifetime.")).collect();
    if markers.is_empty() {
        return exits.to_vec();
    }
    let mut by_block: HashMap<Block, Vec<Value>> = HashMap::new();
    for marker in &markers {
        let in_order =
            || marker.block().instructions().into_iter().filter(|each| markers.contains(each)).collect();
        by_block.entry(marker.block()).or_insert_with(in_order);
    }
    markers.into_iter().filter(|&marker| !is_start(marker) && is_live_at(marker, &by_block)).collect()
}

pub fn exits(function: Value) -> Vec<Value> {
    const MUST_TAIL_CALL: u32 = 2;
    // Nothing may come between such a call and its return.
    let has_tail_call = |block: &[Value]| {
        block.iter().any(|each| {
            each.opcode() == opcode::CALL && llvm!(GetTailCallKind(*each) -> u32) == MUST_TAIL_CALL
        })
    };
    let returns = |last: &Value| matches!(last.opcode(), opcode::RETURN | opcode::RESUME);
    let exit =
        |block: Vec<Value>| block.last().copied().filter(|last| returns(last) && !has_tail_call(&block));
    function.blocks().map(Block::instructions).filter_map(exit).collect()
}

fn is_start(marker: Value) -> bool {
    marker.callee_name().starts_with("llvm.lifetime.start")
}

/// Whether the local is live on every path to `end`. rustc may also end one that is dead, and by then
/// another variable may have its stack slot.
fn is_live_at(end: Value, markers: &HashMap<Block, Vec<Value>>) -> bool {
    if let Some(&previous) = markers[&end.block()].iter().take_while(|&&marker| marker != end).last() {
        return is_start(previous);
    }
    let (mut pending, mut seen) = (vec![end.block()], HashSet::new());
    while let Some(block) = pending.pop() {
        let predecessors = block.predecessors();
        if predecessors.is_empty() {
            return false;
        }
        for predecessor in predecessors.into_iter().filter(|&each| seen.insert(each)) {
            match markers.get(&predecessor).and_then(|all| all.last()) {
                Some(&last) if !is_start(last) => return false,
                Some(_) => {}
                None => pending.push(predecessor),
            }
        }
    }
    true
}
