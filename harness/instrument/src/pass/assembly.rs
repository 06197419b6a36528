//! What a piece of assembly may do to the order between threads.

/// These instructions neither touch memory nor order it.
const HINTS: [&str; 5] = ["nop", "pause", "yield", "isb", "prefetch"];
const CALLS: [&str; 4] = ["call", "callq", "bl", "blr"];
/// These intrinsics of a processor are atomic, though LLVM says that they touch only their argument.
const ATOMIC_INTRINSICS: &str = "cmpccxadd aadd aand aor axor ldx ldax stx stlx";
/// These order nothing, though LLVM does not say what memory they touch.
const QUIET_INTRINSICS: &str =
    "sse2.pause rdtsc rdrand rdseed rdpid xgetbv avx.vzero sse.ldmxcsr sse.stmxcsr hint isb";

#[derive(Debug, PartialEq, Eq)]
pub enum Effect {
    None,
    CompilerFence,
    Unknown,
    /// The assembly makes calls, so hooks may run before it ends.
    UnknownWithCalls,
}

fn mnemonics(text: &str) -> Vec<String> {
    let mut parts = text.split("/*");
    let code: String =
        parts.next().into_iter().chain(parts.filter_map(|part| Some(part.split_once("*/")?.1))).collect();
    let statements = code.lines().flat_map(|line| line.split("//").next().unwrap_or(line).split(';'));
    let first_words =
        statements.filter_map(|statement| statement.split_whitespace().find(|word| !word.ends_with(':')));
    first_words.filter(|word| !word.starts_with('#')).map(str::to_lowercase).collect()
}

pub fn effect(text: &str, constraints: &str) -> Effect {
    let words = mnemonics(text);
    let has_operands = constraints.split(',').any(|constraint| !constraint.contains('{'));
    if !constraints.contains("~{memory}") {
        Effect::None
    } else if words.iter().any(|word| CALLS.contains(&word.as_str())) {
        Effect::UnknownWithCalls
    } else if words.iter().any(|word| !HINTS.iter().any(|hint| word.starts_with(hint))) {
        Effect::Unknown
    } else if words.is_empty() && !has_operands {
        Effect::CompilerFence
    } else {
        Effect::None
    }
}

/// `has_known_effects` is whether LLVM limits the memory that the function touches. It does not for a
/// fence, so an intrinsic that we have never heard of counts as one.
pub fn intrinsic_may_order(name: &str, has_known_effects: bool) -> bool {
    let specific = name.strip_prefix("llvm.x86.").or_else(|| name.strip_prefix("llvm.aarch64."));
    let is_in =
        |list: &str| specific.is_some_and(|name| list.split(' ').any(|start| name.starts_with(start)));
    let is_fence = specific.is_some_and(|name| name.ends_with("fence") || name == "dmb" || name == "dsb");
    is_fence
        || is_in(ATOMIC_INTRINSICS)
        || (specific.is_some() && !has_known_effects && !is_in(QUIET_INTRINSICS))
}

pub fn is_rust_symbol(name: &str) -> bool {
    const HASH: usize = "17h0123456789abcdefE".len();
    let name = name.split(".llvm.").next().unwrap_or(name);
    let hash = name.get(name.len().saturating_sub(HASH)..).unwrap_or_default();
    name.starts_with("_RN")
        || name.starts_with("_RI")
        || (name.starts_with("_ZN") && hash.starts_with("17h") && hash.ends_with('E'))
}

/// Callers take a Rust symbol to be instrumented, so a naked function must tell the runtime that it is not.
pub fn announce_naked_functions(text: &str, triple: &[u8]) -> String {
    let announcement = match triple.starts_with(b"aarch64") {
        true => "stp x29, x30, [sp, #-16]!\nbl __kcsan_unknown_function\nldp x29, x30, [sp], #16\n",
        false => "call __kcsan_unknown_function@PLT\n",
    };
    let is_entry = |line: &str| {
        line.trim().strip_suffix(':').is_some_and(|label| is_rust_symbol(label.trim_matches('"')))
    };
    text.lines().flat_map(|line| [line, "\n", if is_entry(line) { announcement } else { "" }]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_assembly_that_may_touch_memory_is_unknown() {
        assert_eq!(effect("", "r,~{memory}"), Effect::None);
        assert_eq!(effect("/* $0 */ pause", "r,~{memory}"), Effect::None);
        assert_eq!(effect("syscall", "={ax}"), Effect::None);
        assert_eq!(effect("", "~{dirflag},~{memory}"), Effect::CompilerFence);
        assert_eq!(effect("2: pause; XCHG [$0], $1", "r,r,~{memory}"), Effect::Unknown);
        assert_eq!(effect("// switch\ncall $0", "r,~{memory}"), Effect::UnknownWithCalls);
    }

    #[test]
    fn an_unknown_intrinsic_with_unknown_effects_may_order() {
        assert!(
            intrinsic_may_order("llvm.x86.future", false) && intrinsic_may_order("llvm.x86.aadd32", true)
        );
        assert!(
            !intrinsic_may_order("llvm.x86.future", true)
                && !intrinsic_may_order("llvm.x86.sse2.pause", false)
        );
        assert!(!intrinsic_may_order("llvm.trap", false));
    }

    #[test]
    fn a_cxx_name_is_not_a_rust_name() {
        assert!(
            is_rust_symbol("_ZN3app4main17h0123456789abcdefE.llvm.42") && is_rust_symbol("_RNvC3app4main")
        );
        assert!(!is_rust_symbol("_ZN3app4mainEv") && !is_rust_symbol("_Run"));
    }
}
