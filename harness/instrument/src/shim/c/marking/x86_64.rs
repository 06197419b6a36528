//! Marking for x86-64, in AT&T syntax.
//!
//! `__kcsan_unknown_call` takes its target in r11. Our hooks are reached through the GOT, since the
//! lazy binding behind a PLT destroys r10 and r11. In an executable the linker makes these calls direct.

use super::listing::{Function, Instruction, function_name};
use super::processor::{Processor, Target, Transfer};

pub struct X86_64;

const THROUGH_GOT: &str = "@GOTPCREL(%rip)";

fn verb(is_tail: bool) -> &'static str {
    if is_tail { "jmp" } else { "call" }
}

/// A bare `$` would start an immediate operand.
fn symbol(name: &str, suffix: &str) -> String {
    if name.starts_with('$') { format!("({name}){suffix}") } else { format!("{name}{suffix}") }
}

fn target(operand: &str) -> Option<Target<'_>> {
    let name = match operand.strip_prefix('*') {
        // The linker rewrites this sequence, which only finds a thread-local.
        Some(place) if place.to_ascii_uppercase().contains("@TLSCALL") => return None,
        Some(place) => match place.strip_suffix(THROUGH_GOT) {
            Some(name) => name,
            None => return Some(Target::Operand(place)),
        },
        None => operand.strip_suffix("@PLT").unwrap_or(operand),
    };
    function_name(name.trim_matches(['(', ')'])).map(Target::Symbol)
}

impl Processor for X86_64 {
    fn compiler_flags(&self, is_clang: bool) -> &'static [&'static str] {
        // A call that we add overwrites the red zone, and GCC's string instructions would have no hook.
        if is_clang { &["-mno-red-zone"] } else { &["-mno-red-zone", "-mstringop-strategy=libcall"] }
    }

    fn comment(&self) -> &'static str {
        "#"
    }

    fn is_hint(&self, statement: &str) -> bool {
        let is_hint = |word: &str| ["pause", "nop", "rep", "rdtsc"].contains(&word);
        statement.starts_with("prefetch") || statement.split_ascii_whitespace().all(is_hint)
    }

    fn is_atomic(&self, &Instruction { mnemonic, operands, .. }: &Instruction) -> bool {
        let has_memory = operands.contains(['(', ':']) || operands.matches('%').count() < 2;
        mnemonic.starts_with("lock")
            || mnemonic.ends_with("fence")
            || (mnemonic.starts_with("xchg") && has_memory)
    }

    fn may_share_memory(&self, &Instruction { mnemonic, operands, .. }: &Instruction) -> bool {
        let is_stack = |text: &str| text.contains("%rbp") || text.contains("%rsp");
        let is_frame_upkeep = ["%rsp", "%rbp"].iter().any(|register| operands.ends_with(register));
        if mnemonic.starts_with("lea") {
            return is_stack(operands) && !is_frame_upkeep;
        }
        // String instructions name no operand, and their mnemonic is a prefix or stands alone.
        if ["lock", "rep", "stos", "syscall"].iter().any(|prefix| mnemonic.starts_with(prefix))
            || mnemonic.ends_with("fence")
            || (mnemonic.starts_with("movs") && operands.is_empty())
        {
            return true;
        }
        if mnemonic.starts_with("mov") && (operands.starts_with("%rsp,") || operands.starts_with("%rbp,")) {
            return !is_frame_upkeep;
        }
        let is_constant = [".LC", ".LJTI", "@GOT", "%fs:40"].iter().any(|part| operands.contains(part));
        let is_jump = mnemonic.starts_with('j') || mnemonic.starts_with("call") || mnemonic == "notrack";
        let is_absolute =
            |operand: &str| !operand.trim_ascii().starts_with(['%', '$']) || operand.contains(':');
        match operands.split_once('(') {
            _ if is_constant => false,
            Some((_, base)) => !is_stack(base),
            None => !is_jump && !operands.is_empty() && operands.split(',').any(is_absolute),
        }
    }

    /// Acquire and release fences need no instruction on x86-64, so such a function only sets up its frame.
    fn may_be_part_of_a_fence(&self, instruction: &Instruction) -> bool {
        instruction.operands.split(',').all(|operand| ["", "%rbp", "%rsp"].contains(&operand.trim_ascii()))
    }

    fn transfer<'a>(&self, instruction: &Instruction<'a>, _: &Function) -> Option<Transfer<'a>> {
        let (mnemonic, operand) = match instruction.mnemonic {
            "notrack" | "bnd" => instruction.operands.split_once([' ', '\t'])?,
            mnemonic => (mnemonic, instruction.operands),
        };
        let target = || target(operand.trim_ascii());
        let stays = || instruction.is_local_by_pattern().unwrap_or(!instruction.comment.contains("TAILCALL"));
        match mnemonic {
            "call" | "callq" => target().map(Transfer::Call),
            "jmp" | "jmpq" => match target()? {
                Target::Operand(_) if stays() => None,
                target => Some(Transfer::TailCall(target)),
            },
            _ if mnemonic.starts_with('j') => target().map(Transfer::ConditionalTailCall),
            _ => None,
        }
    }

    fn direct(&self, callee: &str, is_tail: bool) -> String {
        format!("\t{} {}", verb(is_tail), symbol(callee, "@PLT"))
    }

    fn checked(&self, target: Target, is_tail: bool) -> String {
        let place = match target {
            Target::Symbol(name) | Target::Local(name) => symbol(name, THROUGH_GOT),
            Target::Operand(place) => place.into(),
        };
        format!("\tmovq {place}, %r11\n\t{} *__kcsan_unknown_call{THROUGH_GOT}", verb(is_tail))
    }

    fn note(&self, hook: &str) -> String {
        // The hook changes the flags, which may be live across an `xchg`.
        format!("\tpushfq\n\tcall *{hook}{THROUGH_GOT}\n\tpopfq")
    }

    fn framed(&self, callee: &str, has_unwind_table: bool) -> String {
        let (enter, leave) = if has_unwind_table {
            (".cfi_remember_state; .cfi_def_cfa %rsp, 16; .cfi_offset %rbp, -16", ".cfi_restore_state")
        } else {
            ("", "")
        };
        let call = self.direct(callee, false);
        format!("\tpushq %rbp\n\t{enter}\n\tmovq %rsp, %rbp\n{call}\n\tpopq %rbp\n\t{leave}\n\tret")
    }

    fn jump(&self, label: &str) -> String {
        format!("\tjmp {label}")
    }
}
