//! The first stage: gives each function its hooks, once.

use std::ffi::CStr;

use super::accesses::{self, Origin};
use super::emit::Emitter;
use super::llvm::{Module, Value, WHOLE_FUNCTION, attribute_kind};
use super::{atomics, inlining, standard, unread};
use crate::pass_protocol::Settings;

/// The label of a function that has been through this stage.
pub const HOOKED: &str = "kcsan-hooked";
const SANITIZED: &str = "sanitize_thread";

/// These passes run before the hooks go in, to remove accesses to local variables. They must not add a
/// load that the source lacks. Most respect `sanitize_thread`, but GVN's load PRE does not.
const UNOPTIMISED: &CStr = c"function(sroa)";
const OPTIMISED: &CStr = c"function(lower-expect,simplifycfg,sroa,early-cse),\
    cgscc(devirt<4>(inline,function(sroa,early-cse<memssa>,instcombine<no-verify-fixpoint>,simplifycfg))),globaldce,\
    function(jump-threading,loop-mssa(loop-rotate,licm<no-allowspeculation>),gvn<no-load-pre>,dse,adce,simplifycfg)";

fn pending(module: Module) -> Vec<Value> {
    module.definitions().into_iter().filter(|function| !function.has_label(HOOKED)).collect()
}

pub fn insert(module: Module, settings: &Settings) {
    let emitter = Emitter::new(module);
    let functions = pending(module);
    for &function in &functions {
        // These steps go by function names, so they come before inlining.
        standard::adapt(&emitter, function);
        keep_wrapped_calls(&emitter, function);
        if function.has_attribute(WHOLE_FUNCTION, SANITIZED) {
            unread::drop_loads(function);
        }
    }
    // Link-time optimisation mixes hooked functions with std's, which have no hooks yet. Inlining
    // would carry std's atomics into functions that this stage does not visit again.
    let is_from_source = functions.len() == module.definitions().len()
        && functions.iter().any(|function| function.has_attribute(WHOLE_FUNCTION, SANITIZED));
    if is_from_source && settings.is_optimised {
        functions.iter().for_each(|&function| atomics::add_barriers(&emitter, function));
        module.run_passes(OPTIMISED);
        atomics::remove_barriers(module);
    } else if is_from_source {
        module.run_passes(UNOPTIMISED);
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
    if is_from_source && !settings.is_optimised {
        inlining::inline_wrappers(&emitter);
    }
}

/// The optimiser would expand a call such as `strlen` in place, with no hook.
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
    // The hooks invalidate what the optimiser had inferred about the function.
    for stale in ["memory", "speculatable"] {
        llvm!(RemoveEnumAttributeAtIndex(function, WHOLE_FUNCTION, attribute_kind(stale)));
    }
}
