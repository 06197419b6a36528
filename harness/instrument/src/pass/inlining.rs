//! Makes a debug build cheaper by inlining small wrappers, such as those of iterators, cells and atomics.
//!
//! A local variable that is only lent to such wrappers then no longer escapes, and loses its hooks. The hooks are
//! in place before this runs, so it can neither invent an access nor lose one that another thread could see. The
//! debug information keeps the inlined frames.

use std::ffi::CStr;

use super::emit::Emitter;
use super::llvm::{Value, WHOLE_FUNCTION};
use super::machine::Machine;
use super::{accesses, standard};

/// In instructions. The inliner would take a function of any size that has only one caller.
const LARGEST_WRAPPER: usize = 300;
const INLINE: &CStr = c"cgscc(inline,function(sroa,instsimplify,simplifycfg),function-attrs)";
const TIDY: &CStr = c"sroa,instsimplify,simplifycfg";
/// A variable may escape only into another one that is private, so each round can free more of them.
const MOST_ROUNDS: usize = 3;

pub fn inline_wrappers(emitter: &Emitter) {
    let module = emitter.module;
    for function in module.definitions() {
        if !is_wrapper(function) && !function.has_attribute(WHOLE_FUNCTION, "alwaysinline") {
            emitter.add_attribute(function, WHOLE_FUNCTION, "noinline", 0);
        }
    }
    // Only the machine knows which of its features a caller has by default, as an intrinsic's wrapper needs.
    let Ok(machine) = Machine::of(module) else { return };
    module.run_passes_for(machine.0, INLINE);
    for function in module.definitions() {
        for _ in (0..MOST_ROUNDS).take_while(|_| accesses::unhook_private(function)) {
            function.run_passes(TIDY);
        }
    }
}

fn is_wrapper(function: Value) -> bool {
    (standard::is_std_file(function.file()) || function.has_attribute(WHOLE_FUNCTION, "inlinehint"))
        && function.instructions().len() <= LARGEST_WRAPPER
}
