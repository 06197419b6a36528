//! The second stage: lets the runtime know whenever a thread may go into code that has no hooks.

use kcsan_abi::{MARKER, Order};

use super::assembly::{self, Effect};
use super::emit::Emitter;
use super::hooks::HOOKED;
use super::llvm::{Module, Value, WHOLE_FUNCTION, opcode};
use super::{accesses, atomics, system_calls, vectors};
use crate::callees::{self, Callee};
use crate::pass_protocol::Settings;

const MARKED: &str = "kcsan-marked";

pub fn mark(module: Module, settings: &Settings) {
    let (emitter, functions) = (Emitter::new(module), module.definitions());
    if functions.iter().any(|function| function.has_label(MARKED)) {
        return;
    }
    // LLVM's own pass instruments such a module. Its constructor stays `__tsan_init`, which tells the runtime
    // that its calls are not marked.
    if functions.iter().any(|function| function.has_attribute(WHOLE_FUNCTION, "sanitize_thread")) {
        return;
    }
    if let Some(start) = module.function("__tsan_init") {
        let name = if settings.has_plain_std { "__kcsan_init_with_plain_std" } else { "__kcsan_init" };
        llvm!(SetValueName2(start, name.as_ptr(), name.len()));
    }
    for function in functions {
        if settings.is_optimised && accesses::unhook_private(function) {
            function.run_passes(c"sroa,early-cse<memssa>,instcombine<no-verify-fixpoint>,simplifycfg");
        }
        // Code generation comes next, so this catches any atomic that has slipped past the first stage.
        atomics::hook(&emitter, function);
        emitter.add_label(function, MARKED, "");
        if function.has_label(HOOKED) {
            add_marker(&emitter, function);
        }
        for call in function.instructions().into_iter().filter(|instruction| instruction.is_call()) {
            mark_call(emitter.before(call), call, settings);
        }
    }
    if !module.assembly().is_empty() {
        let text = assembly::announce_naked_functions(module.assembly(), module.triple().to_bytes());
        llvm!(SetModuleInlineAsm2(module, text.as_ptr(), text.len()));
    }
}

fn add_marker(emitter: &Emitter, function: Value) {
    // The marker takes 16 bytes, so it would break a wider alignment.
    if llvm!(GetAlignment(function) -> u32) <= 16 {
        let words = [0, MARKER].map(|word| emitter.constant(64, word));
        llvm!(SetPrefixData(
            function,
            llvm!(ConstArray2(emitter.integer(64), words.as_ptr(), 2u64) -> Value)
        ));
    }
}

fn mark_call(emitter: &Emitter, call: Value, settings: &Settings) {
    if vectors::is_access(call) {
        return;
    }
    if let Some((code, constraints)) = call.assembly() {
        if !system_calls::hook(emitter, call, code, constraints) {
            mark_assembly(emitter, call, assembly::effect(code, constraints));
        }
        return;
    }
    let callee = call.callee();
    if callee.is_function() {
        let name = callee.name();
        // rustc generates the allocator's entry points, which only pass a call on.
        let is_trusted = !settings.has_foreign_crates || name.contains("___rustc");
        if !callee.is_declaration() || (is_trusted && assembly::is_rust_symbol(name)) {
            return;
        }
        // It keeps later accesses after earlier loads, and orders no store.
        if name == "llvm.x86.sse2.lfence" {
            let order = emitter.constant(32, (Order::ACQUIRE.0 | Order::CHOSEN_BY_STD).into());
            emitter.call("__tsan_atomic_thread_fence", &[order], emitter.void());
            return;
        }
        let may_order = assembly::intrinsic_may_order(name, callee.has_attribute(WHOLE_FUNCTION, "memory"));
        // `setjmp` must stay a direct call, or LLVM would not know that it returns twice.
        if may_order || callee.has_attribute(WHOLE_FUNCTION, "returns_twice") {
            return emitter.notify("__kcsan_assembly");
        }
        match callees::classify(name) {
            Callee::Seen => return,
            Callee::Kernel => return emitter.notify("__kcsan_system_call"),
            Callee::Other => {}
        }
    }
    // Nothing goes after the call, so a tail call stays one.
    let routed = emitter.call("__kcsan_route", &[callee], callee.value_type());
    llvm!(SetOperand(call, llvm!(GetNumOperands(call) -> u32) - 1, routed));
}

fn mark_assembly(emitter: &Emitter, call: Value, effect: Effect) {
    match effect {
        Effect::None => {}
        Effect::CompilerFence => {
            _ = emitter.call(
                "__tsan_atomic_signal_fence",
                &[emitter.constant(32, Order::SEQ_CST.0.into())],
                emitter.void(),
            )
        }
        Effect::Unknown => emitter.notify("__kcsan_assembly"),
        Effect::UnknownWithCalls => {
            emitter.notify("__kcsan_unknown_begin");
            if let Some(next) = call.next_instruction().filter(|_| call.opcode() == opcode::CALL) {
                emitter.before(next).notify("__kcsan_unknown_end");
            }
        }
    }
}
