//! Rewrites a compiler's assembly, so that the runtime knows whenever code with no hooks may run.
//!
//! - The constructor calls `__kcsan_init`. A call of `__tsan_init` thus tells of an unmarked object.
//! - `MARKER` stands right before each function that has hooks. The others are left as they are.
//! - A call that may lead to a function with no marker goes through `__kcsan_unknown_call`.
//! - `__kcsan_system_call` comes before a call into the kernel, and `__kcsan_assembly` before inline
//!   assembly and any atomic instruction.
//! - `__kcsan_unknown_function` comes before a jump that may or may not leave its function.

mod aarch64;
mod listing;
mod processor;
mod x86_64;

use std::collections::HashSet;

use kcsan_abi::{MARKER, WRAPPED};

use self::listing::{Function, Line, Listing};
pub use self::processor::Processor;
use self::processor::{Target, Transfer};
use crate::callees::{self, Callee};

/// These pass their arguments in the registers that marking uses.
const ODD_CALLEES: [&str; 4] = ["__morestack", "__llvm_retpoline", "__x86_indirect_thunk", "__llvm_slsblr"];
/// The linker does not wrap these functions, so their calls are renamed.
const RENAMED: [(&str, &str); 6] = [
    ("__tsan_init", "__kcsan_init"),
    ("memcpy", "__tsan_memcpy"),
    ("memmove", "__tsan_memmove"),
    ("memset", "__tsan_memset"),
    ("memcmp", "__tsan_memcmp"),
    ("bcmp", "__tsan_memcmp"),
];
/// The wrapped functions that take arguments on the stack.
const LONG_CALLS: [&str; 2] = ["syscall", "__recvfrom_chk"];

pub fn processor_named(architecture: &str) -> Option<&'static dyn Processor> {
    match architecture {
        "x86_64" => Some(&x86_64::X86_64),
        "aarch64" => Some(&aarch64::Aarch64),
        _ => None,
    }
}

/// Returns `None` for assembly that has no hooks, or that we cannot read with certainty.
pub fn mark(text: &[u8], processor: &dyn Processor) -> Option<Vec<u8>> {
    // The text is read as Latin-1, so that every byte survives.
    let text: String = text.iter().map(|&byte| char::from(byte)).collect();
    if !text.contains("__tsan_init") || ODD_CALLEES.iter().any(|name| text.contains(name)) {
        return None;
    }
    let listing = Listing::read(&text, processor.comment())?;
    let (hooked, plain): (Vec<&Function>, Vec<&Function>) =
        listing.functions.iter().partition(|function| is_instrumented(function, &listing, processor));
    let unit = Unit {
        processor,
        local: &listing.local,
        // The linker may choose another object's copy of a weak function.
        trusted: hooked
            .iter()
            .map(|function| function.name)
            .filter(|name| !listing.weak.contains(name))
            .collect(),
        defined: hooked.iter().chain(&plain).map(|function| function.name).collect(),
    };
    let mut edits: Vec<Option<String>> = vec![None; listing.lines.len()];
    for function in hooked {
        let padding = function.alignment - size_of_val(&MARKER);
        let entry = text_of(&listing, function.lines.start);
        edits[function.lines.start] = Some(format!(
            "\t.balign {}\n\t.zero {padding}\n\t.quad {MARKER:#x}\n{entry}",
            function.alignment
        ));
        for index in function.lines.clone().skip(1) {
            edits[index] = unit.rewrite(&listing, function, index);
        }
    }
    let mut marked = Vec::with_capacity(text.len() + text.len() / 4);
    for (index, edit) in edits.iter().enumerate() {
        let line = edit.as_deref().unwrap_or(text_of(&listing, index));
        marked.extend(line.chars().map(|letter| letter as u8).chain([b'\n']));
    }
    Some(marked)
}

fn text_of<'a>(listing: &Listing<'a>, index: usize) -> &'a str {
    listing.lines[index].0
}

/// Assembly does not say which functions have opted out of instrumentation. A function counts as instrumented
/// if it has a hook for a plain access, or if it touches no shared memory and is no fence.
fn is_instrumented(function: &Function, listing: &Listing, processor: &dyn Processor) -> bool {
    let lines = || listing.lines[function.lines.clone()].iter().map(|line| &line.1);
    let checks_an_access = |line: &Line| {
        let hook = line.instruction().and_then(|instruction| instruction.operands.split_once("__tsan_"));
        hook.is_some_and(|(_, name)| !name.starts_with("atomic") && !name.starts_with("mem"))
    };
    let may_hide = |line: &Line| match line {
        Line::Instruction(instruction) => processor.may_share_memory(instruction),
        Line::InlineAssembly(statements) => !statements.iter().all(|text| processor.is_hint(text)),
        Line::Other => false,
    };
    let may_be_a_fence = lines()
        .filter_map(Line::instruction)
        .all(|instruction| processor.may_be_part_of_a_fence(instruction));
    lines().any(checks_an_access) || !(lines().any(may_hide) || may_be_a_fence)
}

struct Unit<'a> {
    processor: &'a dyn Processor,
    /// Functions that a direct call is sure to find with hooks.
    trusted: HashSet<&'a str>,
    defined: HashSet<&'a str>,
    local: &'a HashSet<&'a str>,
}

impl Unit<'_> {
    /// Returns the replacement for a line of an instrumented function, if it needs one.
    fn rewrite(&self, listing: &Listing, function: &Function, index: usize) -> Option<String> {
        let (processor, (text, line)) = (self.processor, &listing.lines[index]);
        let noted = |hook| format!("{}\n{text}", processor.note(hook));
        let instruction = match line {
            // The compiler has left this atomic without a hook.
            Line::Instruction(instruction) if processor.is_atomic(instruction) => {
                return Some(noted("__kcsan_assembly"));
            }
            Line::Instruction(instruction) => instruction,
            Line::InlineAssembly(statements) if !statements.iter().all(|text| processor.is_hint(text)) => {
                return Some(noted("__kcsan_assembly"));
            }
            _ => return None,
        };
        match processor.transfer(instruction, function)? {
            Transfer::Call(target) => self.go_to(target, false, function),
            Transfer::TailCall(target) => self.go_to(target, true, function),
            Transfer::ConditionalTailCall(target) => {
                let code = self.go_to(target, true, function)?;
                let (branch, label) = (instruction.mnemonic, format!(".Lkcsan_{index}"));
                let past = processor.jump(&label);
                Some(format!("\t{branch} {label}_taken\n{past}\n{label}_taken:\n{code}\n{label}:"))
            }
            Transfer::JumpOrTailCall => Some(noted("__kcsan_unknown_function")),
        }
    }

    /// Returns `None` where the compiler's own instruction will do.
    fn go_to(&self, target: Target, is_tail: bool, caller: &Function) -> Option<String> {
        let processor = self.processor;
        let name = match target {
            Target::Symbol(name) if self.trusted.contains(name) => return None,
            Target::Symbol(name) if self.local.contains(name) => {
                return Some(processor.checked(Target::Local(name), is_tail));
            }
            Target::Symbol(name) if !self.defined.contains(name) => name,
            _ => return Some(processor.checked(target, is_tail)),
        };
        let is_wrapped = WRAPPED.contains(&name);
        let hook = match RENAMED.iter().find(|(old, _)| *old == name) {
            Some((_, new)) => Some((*new).to_owned()),
            // We rename the call ourselves, since a shared library may be linked without `--wrap`.
            None if is_wrapped => Some(format!("__wrap_{name}")),
            None => (name.starts_with("__tsan_") || name.starts_with("__kcsan_")).then(|| name.to_owned()),
        };
        match (hook, callees::classify(name)) {
            (Some(hook), _) if hook.starts_with("__tsan_func_") && !is_tail => Some(String::new()),
            // A hook locates its caller by the return address, so a tail call gets a frame. The exception is
            // a function with landing pads, where a cancelled thread could not unwind through the new call.
            (Some(hook), _)
                if is_tail && !LONG_CALLS.contains(&name) && !(is_wrapped && caller.has_handlers) =>
            {
                Some(processor.framed(&hook, caller.has_unwind_table))
            }
            (Some(hook), _) => (hook != name).then(|| processor.direct(&hook, is_tail)),
            (None, Callee::Seen) => None,
            (None, Callee::Kernel) => Some(format!(
                "{}\n{}",
                processor.note("__kcsan_system_call"),
                processor.direct(name, is_tail)
            )),
            (None, Callee::Other) => Some(processor.checked(target, is_tail)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_atomic_instruction_counts_as_uninstrumented_code() {
        for (architecture, call, atomic, plain) in [
            ("x86_64", "call", "lock xaddl %eax, (%rdi)", "xchgl %eax, %ebx"),
            ("x86_64", "call", "xchgl %eax, (%rdi)", "movl %eax, (%rdi)"),
            ("aarch64", "bl", "ldaxr w0, [x1]", "ldr w0, [x1]"),
        ] {
            let is_announced = |line: &str| {
                let text =
                    format!(".type f,@function\nf:\n{call} __tsan_read4\n{line}\n.size f, .-f\n#__tsan_init");
                let marked = mark(text.as_bytes(), processor_named(architecture).unwrap()).unwrap();
                String::from_utf8(marked).unwrap().contains("__kcsan_assembly")
            };
            assert!(is_announced(atomic) && !is_announced(plain), "{atomic}");
        }
    }
}
