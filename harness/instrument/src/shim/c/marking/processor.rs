//! All that marking knows of one processor's assembly.

use super::listing::{Function, Instruction};

pub trait Processor: Sync {
    fn compiler_flags(&self, is_clang: bool) -> &'static [&'static str];
    /// What starts a comment.
    fn comment(&self) -> &'static str;
    /// Whether a statement of inline assembly can order nothing.
    fn is_hint(&self, statement: &str) -> bool;
    /// Whether the instruction is atomic or a fence. A store-exclusive does not count, since its load does.
    fn is_atomic(&self, instruction: &Instruction) -> bool;
    /// Whether it may reach, or give away, memory that another thread can reach.
    fn may_share_memory(&self, instruction: &Instruction) -> bool;
    /// Whether a function that is only a fence may consist of instructions like this.
    fn may_be_part_of_a_fence(&self, _: &Instruction) -> bool {
        false
    }
    /// Where the instruction goes, if that may be another function.
    fn transfer<'a>(&self, instruction: &Instruction<'a>, function: &Function) -> Option<Transfer<'a>>;

    /// Goes to `callee`, a function with hooks or one of libc's.
    fn direct(&self, callee: &str, is_tail: bool) -> String;
    /// Goes to `target` through `__kcsan_unknown_call`.
    fn checked(&self, target: Target, is_tail: bool) -> String;
    /// Calls a hook that preserves every register.
    fn note(&self, hook: &str) -> String;
    /// Does what a tail call does, from a frame of its own. All arguments must be in registers.
    fn framed(&self, callee: &str, has_unwind_table: bool) -> String;
    /// Goes to a label within the function.
    fn jump(&self, label: &str) -> String;
}

#[derive(Clone, Copy)]
pub enum Target<'a> {
    Symbol(&'a str),
    /// A symbol that only this object can name.
    Local(&'a str),
    /// A register or a place in memory that holds the address.
    Operand(&'a str),
}

pub enum Transfer<'a> {
    Call(Target<'a>),
    TailCall(Target<'a>),
    ConditionalTailCall(Target<'a>),
    /// An indirect tail call, or a computed `goto`.
    JumpOrTailCall,
}
