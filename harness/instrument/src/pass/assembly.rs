//! What a piece of assembly may do to the order between threads.

/// They neither touch memory nor order it.
const HINTS: [&str; 5] = ["nop", "pause", "yield", "isb", "prefetch"];
const CALLS: [&str; 4] = ["call", "callq", "bl", "blr"];
/// The intrinsics that fence or make exclusive accesses, after `llvm.`.
const ORDERING_INTRINSICS: [&str; 12] = [
    "x86.sse2.mfence",
    "x86.sse2.lfence",
    "x86.sse.sfence",
    "x86.xbegin",
    "x86.xend",
    "x86.cmpccxadd",
    "aarch64.dmb",
    "aarch64.dsb",
    "aarch64.ldx",
    "aarch64.ldax",
    "aarch64.stx",
    "aarch64.stlx",
];

#[derive(Debug, PartialEq, Eq)]
pub enum Effect {
    None,
    CompilerFence,
    Unknown,
    /// Hooks may run before it has ended.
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

pub fn intrinsic_orders(name: &str) -> bool {
    name.strip_prefix("llvm.")
        .is_some_and(|name| ORDERING_INTRINSICS.iter().any(|known| name.starts_with(known)))
}

pub fn is_rust_symbol(name: &str) -> bool {
    const HASH: usize = "17h0123456789abcdefE".len();
    let name = name.split(".llvm.").next().unwrap_or(name);
    let hash = name.get(name.len().saturating_sub(HASH)..).unwrap_or_default();
    name.starts_with("_RN")
        || name.starts_with("_RI")
        || (name.starts_with("_ZN") && hash.starts_with("17h") && hash.ends_with('E'))
}

/// A naked function has a Rust name, for which its callers trust it, so it must speak for itself.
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
    fn a_cxx_name_is_not_a_rust_name() {
        assert!(
            is_rust_symbol("_ZN3app4main17h0123456789abcdefE.llvm.42") && is_rust_symbol("_RNvC3app4main")
        );
        assert!(!is_rust_symbol("_ZN3app4mainEv") && !is_rust_symbol("_Run"));
    }
}
