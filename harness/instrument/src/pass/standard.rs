//! What the pass knows of Rust's standard library.

use super::emit::Emitter;
use super::llvm::{Value, opcode};
use super::locals;

/// Each pair is the end of an allocator function's mangled name, and its hook. The hook gets the real
/// function as a last argument.
const ALLOCATOR: [(&str, &str); 4] = [
    ("___rust_alloc", "__kcsan_rust_alloc"),
    ("___rust_alloc_zeroed", "__kcsan_rust_alloc_zeroed"),
    ("___rust_dealloc", "__kcsan_rust_dealloc"),
    ("___rust_realloc", "__kcsan_rust_realloc"),
];

/// Every thread takes one lock in these as it starts and ends. No program can rely on that, and it would
/// hide the races of threads that happen not to overlap.
const HOUSEKEEPING: [&str; 4] = ["set_current_info", "delete_current_info", "make_handler", "drop_handler"];

pub fn is_std_file(file: &str) -> bool {
    let in_library =
        ["core", "alloc", "std", "test"].iter().any(|name| file.contains(&format!("library/{name}/src/")));
    in_library || file.starts_with("/rust/deps/")
}

fn is_atomics_file(file: &str) -> bool {
    file.ends_with("library/core/src/sync/atomic.rs")
}

/// Whether the operation is part of something in std, such as `Arc`, as far as inlining shows.
pub fn chooses_ordering(instruction: Value) -> bool {
    instruction
        .locations()
        .map(|place| place.file())
        .find(|file| !is_atomics_file(file))
        .is_some_and(is_std_file)
}

pub fn adapt(emitter: &Emitter, function: Value) {
    let (name, instructions) = (function.name(), function.instructions());
    let Some(&first) = instructions.iter().find(|instruction| instruction.opcode() != opcode::ALLOCA) else {
        return;
    };
    let is_named = |module: &str, part: &str| {
        name.contains(part) && name.contains(module) && is_std_file(function.file())
    };
    if HOUSEKEEPING.iter().any(|part| is_named("stack_overflow", part)) {
        emitter.before(first).notify("__kcsan_housekeeping_begin");
        for exit in locals::exits(function) {
            emitter.before(exit).notify("__kcsan_housekeeping_end");
        }
    } else if is_named("ScopeData", "decrement_num_running_threads") {
        emitter.before(first).notify("__kcsan_thread_done");
    }
    for &call in instructions.iter().filter(|instruction| instruction.opcode() == opcode::CALL) {
        let callee = call.callee_name();
        if let Some((_, hook)) =
            ALLOCATOR.iter().find(|(ending, _)| callee.starts_with("_R") && callee.ends_with(ending))
        {
            let arguments = [call.arguments(), vec![call.callee()]].concat();
            call.replace_by(emitter.before(call).call(hook, &arguments, call.value_type()));
        }
    }
}
