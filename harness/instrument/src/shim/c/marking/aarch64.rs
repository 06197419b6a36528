//! Marking for aarch64.
//!
//! Our hooks are reached through the GOT with their address in x16, since a PLT or a linker's veneer
//! would destroy x16 and x17. `__kcsan_unknown_call` takes its target in x17, and goes there by `br x17`
//! with x0 to x8, x15, x18, x30, the vector registers and the stack as it found them. The hooks that only
//! take a note preserve the flags and every register but x16, x17 and x30, which their caller saves.

use super::listing::{Function, Instruction, function_name};
use super::processor::{Processor, Target, Transfer};

pub struct Aarch64;

fn load(register: &str, symbol: &str) -> String {
    format!("\tadrp {register}, :got:{symbol}\n\tldr {register}, [{register}, :got_lo12:{symbol}]")
}

impl Processor for Aarch64 {
    fn compiler_flags(&self, is_clang: bool) -> &'static [&'static str] {
        if is_clang {
            // Clang writes a jump through a table just like a tail call, and its outlined code follows no
            // calling convention.
            &["-fno-jump-tables", "-mno-outline"]
        } else {
            // Without this, GCC would call hooks and libc through registers.
            &["-fplt"]
        }
    }

    fn comment(&self) -> &'static str {
        "//"
    }

    fn is_hint(&self, statement: &str) -> bool {
        let mnemonic = statement.split_ascii_whitespace().next().unwrap_or_default();
        ["yield", "nop", "isb", "prfm"].contains(&mnemonic)
    }

    fn is_atomic(&self, instruction: &Instruction) -> bool {
        const STARTS: &str =
            "lda ldx stlr stlur cas swp ldclr ldeor ldset ldsm ldum stadd stclr steor stset dmb dsb";
        STARTS.split(' ').any(|start| instruction.mnemonic.starts_with(start))
    }

    fn may_share_memory(&self, &Instruction { mnemonic, operands, .. }: &Instruction) -> bool {
        let is_stack = |register: &str| ["sp", "x29"].contains(&register.trim_ascii());
        let is_constant = [".LC", ":got"].iter().any(|part| operands.contains(part));
        match operands.split_once(", [") {
            Some((_, address)) => !is_constant && !address.split([',', ']']).next().is_some_and(is_stack),
            None if ["dmb", "dsb", "svc"].contains(&mnemonic) => true,
            None => {
                let mut registers = operands.split(',');
                !registers.next().is_some_and(is_stack) && registers.any(is_stack)
            }
        }
    }

    fn transfer<'a>(&self, instruction: &Instruction<'a>, function: &Function) -> Option<Transfer<'a>> {
        let operand = instruction.operands;
        match instruction.mnemonic {
            "bl" => function_name(operand).map(Target::Symbol).map(Transfer::Call),
            "b" => function_name(operand).map(Target::Symbol).map(Transfer::TailCall),
            // The linker rewrites this sequence, which only finds a thread-local.
            "blr" if instruction.follows == ".tlsdesccall" => None,
            "blr" => Some(Transfer::Call(Target::Operand(operand))),
            "br" => match instruction.is_local_by_pattern() {
                Some(true) => None,
                None if function.has_computed_goto => Some(Transfer::JumpOrTailCall),
                _ => Some(Transfer::TailCall(Target::Operand(operand))),
            },
            _ => None,
        }
    }

    fn direct(&self, callee: &str, is_tail: bool) -> String {
        format!("\t{} {callee}", if is_tail { "b" } else { "bl" })
    }

    fn checked(&self, target: Target, is_tail: bool) -> String {
        let target = match target {
            Target::Symbol(name) => load("x17", name),
            // The GNU linker would fill its entry in the GOT with the start of its section.
            Target::Local(name) => format!("\tadrp x17, {name}\n\tadd x17, x17, :lo12:{name}"),
            Target::Operand(register) => format!("\tmov x17, {register}"),
        };
        format!(
            "{target}\n{}\n\t{} x16",
            load("x16", "__kcsan_unknown_call"),
            if is_tail { "br" } else { "blr" }
        )
    }

    fn note(&self, hook: &str) -> String {
        let save = "\tstp x16, x17, [sp, #-32]!\n\tstr x30, [sp, #16]";
        let restore = "\tldr x30, [sp, #16]\n\tldp x16, x17, [sp], #32";
        format!("{save}\n{}\n\tblr x16\n{restore}", load("x16", hook))
    }

    fn framed(&self, callee: &str, has_unwind_table: bool) -> String {
        let (enter, leave) = if has_unwind_table {
            (
                ".cfi_remember_state; .cfi_def_cfa 31, 16; .cfi_offset 29, -16; .cfi_offset 30, -8",
                ".cfi_restore_state",
            )
        } else {
            ("", "")
        };
        format!(
            "\tstp x29, x30, [sp, #-16]!\n\t{enter}\n\tmov x29, sp\n\tbl {callee}\n\
            \tldp x29, x30, [sp], #16\n\t{leave}\n\tret"
        )
    }

    fn jump(&self, label: &str) -> String {
        format!("\tb {label}")
    }
}
