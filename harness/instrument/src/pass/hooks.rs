//! The first stage: gives each function its hooks, once.

use std::ffi::CStr;

use super::accesses::{self, Origin};
use super::emit::Emitter;
use super::llvm::{Module, Value, WHOLE_FUNCTION, attribute_kind};
use super::{atomics, standard, unread};
use crate::pass_protocol::Settings;

/// The label of a function that has been through this stage.
pub const HOOKED: &str = "kcsan-hooked";
const SANITIZED: &str = "sanitize_thread";

/// Passes that take away accesses to local variables, most of which no other thread could see. In a
/// function that is marked for the sanitizer, none of them loads what the source would not.
const UNOPTIMISED: &CStr = c"function(sroa)";
const OPTIMISED: &CStr = c"function(lower-expect,simplifycfg,sroa,early-cse),\
    cgscc(devirt<4>(inline,function(sroa,early-cse<memssa>,instcombine<no-verify-fixpoint>,simplifycfg))),globaldce,\
    function(jump-threading,loop-mssa(loop-rotate,licm<no-allowspeculation>),gvn,dse,adce,simplifycfg)";

fn pending(module: Module) -> Vec<Value> {
    module.definitions().into_iter().filter(|function| !function.has_label(HOOKED)).collect()
}

pub fn insert(module: Module, settings: &Settings) {
    let emitter = Emitter::new(module);
    let functions = pending(module);
    for &function in &functions {
        // Before inlining, which would hide the names.
        standard::adapt(&emitter, function);
        keep_wrapped_calls(&emitter, function);
        if function.has_attribute(WHOLE_FUNCTION, SANITIZED) {
            unread::drop_loads(function);
        }
    }
    // Link-time optimisation brings in std's functions, beside others that are optimised already.
    let is_from_source = functions.iter().any(|function| function.has_attribute(WHOLE_FUNCTION, SANITIZED));
    if is_from_source {
        module.run_passes(if settings.is_optimised { OPTIMISED } else { UNOPTIMISED });
    }
    for function in pending(module) {
        if function.has_attribute(WHOLE_FUNCTION, SANITIZED) {
            accesses::hook(&emitter, function, Origin::Source, settings.is_optimised);
        } else if settings.checks_accesses && !is_from_source && standard::is_std_file(function.file()) {
            accesses::hook(&emitter, function, Origin::Prebuilt, settings.is_optimised);
        }
        atomics::hook(&emitter, function);
        finish(&emitter, function);
    }
}

/// The optimiser would put its own code, which has no hooks, in place of a call to `strlen`.
fn keep_wrapped_calls(emitter: &Emitter, function: Value) {
    for call in function.instructions() {
        if kcsan_abi::WRAPPED.contains(&call.callee_name()) {
            emitter.add_call_attribute(call, "nobuiltin");
        }
    }
}

fn finish(emitter: &Emitter, function: Value) {
    llvm!(RemoveEnumAttributeAtIndex(function, WHOLE_FUNCTION, attribute_kind(SANITIZED)));
    emitter.add_attribute(function, WHOLE_FUNCTION, "disable_sanitizer_instrumentation", 0);
    emitter.add_label(function, HOOKED, "");
    emitter.add_label(function, "frame-pointer", "all");
    // rustc leaves the probes out under a sanitizer, and a large frame then steps over the stack's guard.
    emitter.add_label(function, "probe-stack", "inline-asm");
    // What the optimiser had concluded of the function may no longer hold.
    for stale in ["memory", "speculatable"] {
        llvm!(RemoveEnumAttributeAtIndex(function, WHOLE_FUNCTION, attribute_kind(stale)));
    }
}
