//! Puts a hook, which performs it, in place of each atomic operation and fence.

use kcsan_abi::Order;

use super::emit::Emitter;
use super::llvm::{Module, Ref, Type, Value, opcode};
use super::standard;

/// A call that costs nothing, and that the optimiser takes to write memory.
const BARRIER: &str = "llvm.sideeffect";
/// These are in the order of `LLVMAtomicRMWBinOp`.
const MODIFICATIONS: [&str; 11] = [
    "exchange",
    "fetch_add",
    "fetch_sub",
    "fetch_and",
    "fetch_nand",
    "fetch_or",
    "fetch_xor",
    "fetch_max",
    "fetch_min",
    "fetch_umax",
    "fetch_umin",
];

/// Converts an `LLVMAtomicOrdering` to C's `memory_order`.
fn hook_order(ordering: u32) -> Order {
    match ordering {
        4 => Order::ACQUIRE,
        5 => Order::RELEASE,
        6 => Order::ACQ_REL,
        7 => Order::SEQ_CST,
        _ => Order::RELAXED,
    }
}

/// Returns no orderings for an instruction that is not atomic.
fn orderings(instruction: Value) -> Vec<u32> {
    match instruction.opcode() {
        opcode::COMPARE_EXCHANGE => vec![
            llvm!(GetCmpXchgSuccessOrdering(instruction) -> u32),
            llvm!(GetCmpXchgFailureOrdering(instruction) -> u32),
        ],
        opcode::LOAD | opcode::STORE | opcode::FENCE | opcode::READ_MODIFY_WRITE => {
            Some(llvm!(GetOrdering(instruction) -> u32))
                .filter(|&ordering| ordering != 0)
                .into_iter()
                .collect()
        }
        _ => Vec::new(),
    }
}

fn is_compiler_fence(instruction: Value) -> bool {
    instruction.opcode() == opcode::FENCE && llvm!(IsAtomicSingleThread(instruction) -> i32) != 0
}

/// LLVM takes a load to be harmless if its block has accessed the address before, with no call between.
/// An atomic may have given the memory away meanwhile, so each gets a call before it.
pub fn add_barriers(emitter: &Emitter, function: Value) {
    for instruction in function.instructions().into_iter().filter(|&each| !orderings(each).is_empty()) {
        emitter.before(instruction).call_intrinsic(BARRIER);
    }
}

pub fn remove_barriers(module: Module) {
    let calls: Vec<Value> = module.function(BARRIER).into_iter().flat_map(Value::users).collect();
    calls.into_iter().for_each(Value::erase);
}

pub fn hook(emitter: &Emitter, function: Value) {
    for instruction in function.instructions() {
        let orderings = orderings(instruction);
        if orderings.is_empty() {
            continue;
        }
        let flags =
            Order::IN_RUST | if standard::chooses_ordering(instruction) { Order::CHOSEN_BY_STD } else { 0 };
        let orders: Vec<Value> = orderings
            .iter()
            .map(|&order| emitter.constant(32, (hook_order(order).0 | flags).into()))
            .collect();
        match replacement(emitter.before(instruction), instruction, &orders) {
            Some(result) => instruction.replace_by(result),
            None => emitter.notify("__kcsan_assembly"),
        }
    }
}

/// Returns `None` for an operation that the runtime cannot perform.
fn replacement(emitter: &Emitter, instruction: Value, orders: &[Value]) -> Option<Value> {
    let operand = |index| instruction.operand(index);
    let (name, place, values) = match instruction.opcode() {
        opcode::FENCE => {
            let scope = if is_compiler_fence(instruction) { "signal" } else { "thread" };
            return Some(emitter.call(&format!("__tsan_atomic_{scope}_fence"), orders, emitter.void()));
        }
        opcode::LOAD => ("load", operand(0), vec![]),
        opcode::STORE => ("store", operand(1), vec![operand(0)]),
        opcode::COMPARE_EXCHANGE => ("compare_exchange_val", operand(0), vec![operand(1), operand(2)]),
        _ => (
            *MODIFICATIONS.get(llvm!(GetAtomicRMWBinOp(instruction) -> u32) as usize)?,
            operand(0),
            vec![operand(1)],
        ),
    };
    let stored = values.first().unwrap_or(&instruction).value_type();
    let bits = Some(emitter.module.bytes_of(stored) as u32 * 8)
        .filter(|bits| [8, 16, 32, 64, 128].contains(bits))?;
    let word = emitter.integer(bits);
    let words: Vec<Value> = values.iter().map(|&value| emitter.convert(value, word)).collect();
    let (name, arguments) = (format!("__tsan_atomic{bits}_{name}"), [&[place], &words[..], orders].concat());
    if instruction.opcode() == opcode::STORE {
        return Some(emitter.call(&name, &arguments, emitter.void()));
    }
    if instruction.opcode() != opcode::COMPARE_EXCHANGE {
        return Some(emitter.convert(emitter.call(&name, &arguments, word), stored));
    }
    const EQUAL: u32 = 32;
    let (builder, unnamed) = (emitter.builder, c"".as_ptr());
    // A weak one may fail though it finds what it expects, so its hook also returns whether it did.
    let (found, succeeded) = if bits <= 64 && llvm!(GetWeak(instruction) -> i32) != 0 {
        let fields = [emitter.integer(64); 2];
        let context = llvm!(GetTypeContext(word) -> Ref);
        let registers = llvm!(StructTypeInContext(context, fields.as_ptr(), 2u32, 0i32) -> Type);
        let result = emitter.call(&name.replace("_val", "_weak_val"), &arguments, registers);
        let field = |index: u32, narrow: Type| {
            let whole = llvm!(BuildExtractValue(builder, result, index, unnamed) -> Value);
            llvm!(BuildTruncOrBitCast(builder, whole, narrow, unnamed) -> Value)
        };
        (field(0, word), field(1, emitter.integer(1)))
    } else {
        let found = emitter.call(&name, &arguments, word);
        (found, llvm!(BuildICmp(builder, EQUAL, found, words[0], unnamed) -> Value))
    };
    let value = emitter.convert(found, stored);
    let blank = llvm!(GetPoison(instruction.value_type()) -> Value);
    let pair = llvm!(BuildInsertValue(builder, blank, value, 0u32, unnamed) -> Value);
    Some(llvm!(BuildInsertValue(builder, pair, succeeded, 1u32, unnamed) -> Value))
}
