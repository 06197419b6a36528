//! Hooks before plain loads, stores and copies.

use std::collections::HashMap;

use super::emit::Emitter;
use super::llvm::{Block, Ref, Type, Value, attribute_kind, opcode, type_kind};
use super::{locals, vectors};

/// Hooks with this prefix preserve the general registers. They are slower to call, and much cheaper once the
/// call is switched off.
const KEEPING_REGISTERS: &str = "__kcsan_check_";
const IN_STD: &str = "__kcsan_std_";
const END_OF_LOCAL: &str = "__kcsan_end_local";
const HOOKS: [&str; 5] = [KEEPING_REGISTERS, IN_STD, END_OF_LOCAL, "__tsan_read", "__tsan_write"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Source,
    /// The function is part of std, and was optimised before we saw it. So it may load a static
    /// speculatively.
    Prebuilt,
}

struct Function<'a> {
    emitter: &'a Emitter,
    origin: Origin,
    keeps_registers: bool,
    is_private: HashMap<Value, bool>,
}

pub fn hook(emitter: &Emitter, function: Value, origin: Origin, is_optimised: bool) {
    let keeps_registers =
        is_optimised && origin == Origin::Source && emitter.module.triple().to_bytes().starts_with(b"x86_64");
    let mut own = Function { emitter, origin, keeps_registers, is_private: HashMap::new() };
    for block in function.blocks() {
        // Between two calls, a read and a later write of one place get one hook, at the write.
        let mut reads: Vec<Value> = Vec::new();
        for instruction in block.instructions() {
            match instruction.opcode() {
                opcode::LOAD if is_plain(instruction) => reads.push(instruction),
                opcode::STORE if is_plain(instruction) => {
                    let count = reads.len();
                    reads.retain(|&read| !is_overwritten_by(read, instruction));
                    let kind = if reads.len() < count { "read_write" } else { "write" };
                    own.scalar(instruction, kind, instruction.operand(1), instruction.operand(0));
                }
                opcode::LOAD
                | opcode::STORE
                | opcode::FENCE
                | opcode::COMPARE_EXCHANGE
                | opcode::READ_MODIFY_WRITE => {
                    own.flush(&mut reads);
                }
                _ if instruction.is_call() => {
                    own.flush(&mut reads);
                    own.call(instruction);
                }
                _ => {}
            }
        }
        own.flush(&mut reads);
    }
    if origin == Origin::Source {
        own.end_locals(function);
    }
}

/// Takes out the hooks of variables that inlining has since made private. Returns whether there were any.
pub fn unhook_private(function: Value) -> bool {
    let mut is_private = HashMap::new();
    let is_needless = |call: &Value| {
        let base =
            HOOKS.iter().any(|start| call.callee_name().starts_with(start)).then(|| base_of(call.operand(0)));
        base.is_some_and(|base| {
            base.opcode() == opcode::ALLOCA && *is_private.entry(base).or_insert_with(|| !escapes(base))
        })
    };
    let needless: Vec<Value> = function.instructions().into_iter().filter(is_needless).collect();
    needless.iter().for_each(|call| call.erase());
    !needless.is_empty()
}

pub fn is_plain(access: Value) -> bool {
    llvm!(GetOrdering(access) -> u32) == 0
}

pub fn is_volatile(access: Value) -> bool {
    llvm!(GetVolatile(access) -> i32) != 0
}

fn is_overwritten_by(read: Value, write: Value) -> bool {
    (read.operand(0), read.value_type()) == (write.operand(1), write.operand(0).value_type())
        && !is_volatile(read)
        && !is_volatile(write)
}

/// Returns how a libc function, or its intrinsic, accesses its first arguments. The third is the length.
fn bulk_accesses(name: &str) -> &'static [&'static str] {
    match name.strip_prefix("llvm.").map_or(name, |name| name.split('.').next().unwrap_or(name)) {
        "memcpy" | "memmove" => &["write", "read"],
        "memset" => &["write"],
        "memcmp" | "bcmp" => &["read", "read"],
        _ => &[],
    }
}

fn base_of(mut pointer: Value) -> Value {
    let is_offset = |value: Value| match llvm!(IsAConstantExpr(value) -> Value).present() {
        Some(expression) => llvm!(GetConstOpcode(expression) -> u32) == opcode::ELEMENT_POINTER,
        None => value.opcode() == opcode::ELEMENT_POINTER,
    };
    // The loop is bounded, since unreachable code may define a pointer in terms of itself.
    for _ in 0..32 {
        if is_offset(pointer) {
            pointer = pointer.operand(0);
        }
    }
    pointer
}

/// Whether the address may become known to another thread.
fn escapes(pointer: Value) -> bool {
    pointer.users().any(|user| match user.opcode() {
        opcode::LOAD | opcode::COMPARE => false,
        opcode::STORE => user.operand(0) == pointer,
        opcode::ELEMENT_POINTER => escapes(user),
        _ if user.is_call() => {
            let name = user.callee_name();
            let is_result = || {
                !llvm!(GetCallSiteEnumAttribute(user, 1u32, attribute_kind("sret")) -> Ref).is_null()
                    && !user.arguments()[1..].contains(&pointer)
            };
            let only_looks = ["llvm.lifetime.", "llvm.mem"];
            !only_looks.iter().chain(&HOOKS).any(|prefix| name.starts_with(prefix))
                && !is_result()
                && !is_only_lent(pointer, user)
        }
        _ => true,
    })
}

/// Whether LLVM has found that the function which `call` runs keeps no copy of the pointer, even for a while.
fn is_only_lent(pointer: Value, call: Value) -> bool {
    let callee = call.callee();
    let is_uncaptured = |index: u32| {
        let captures = llvm!(GetEnumAttributeAtIndex(callee, index, attribute_kind("captures")) -> Ref);
        !captures.is_null() && llvm!(GetEnumAttributeValue(captures) -> u64) == 0
    };
    callee.is_function()
        && !callee.is_declaration()
        && call
            .arguments()
            .into_iter()
            .zip(1..)
            .all(|(argument, index)| argument != pointer || is_uncaptured(index))
}

impl Function<'_> {
    fn may_be_shared(&mut self, pointer: Value) -> bool {
        if llvm!(GetPointerAddressSpace(pointer.value_type()) -> u32) != 0 {
            return false;
        }
        let base = base_of(pointer);
        if let Some(global) = llvm!(IsAGlobalVariable(base) -> Value).present() {
            return self.origin == Origin::Source && llvm!(IsGlobalConstant(global) -> i32) == 0;
        }
        !(base.opcode() == opcode::ALLOCA && *self.is_private.entry(base).or_insert_with(|| !escapes(base)))
    }

    fn end_locals(&mut self, function: Value) {
        let (emitter, exits) = (self.emitter, locals::exits(function));
        for local in function.blocks().take(1).flat_map(Block::instructions) {
            if local.opcode() != opcode::ALLOCA || local.operand(0).number() != Some(1) {
                continue;
            }
            let held = llvm!(GetAllocatedType(local) -> Type);
            if held.kind() != type_kind::SCALABLE_VECTOR && self.may_be_shared(local) {
                let bytes = emitter.constant(64, emitter.module.bytes_of(held));
                for end in locals::ends(local, &exits) {
                    emitter.before(end).check(END_OF_LOCAL, &[local, bytes], false);
                }
            }
        }
    }

    fn flush(&mut self, reads: &mut Vec<Value>) {
        for read in reads.drain(..) {
            // Vtables and the like never change.
            let constant = "invariant.load";
            let context = self.emitter.module.context();
            let kind = llvm!(GetMDKindIDInContext(context, constant.as_ptr(), constant.len() as u32) -> u32);
            if llvm!(GetMetadata(read, kind) -> Ref).is_null() {
                self.scalar(read, "read", read.operand(0), read);
            }
        }
    }

    fn scalar(&mut self, access: Value, kind: &str, pointer: Value, value: Value) {
        if value.value_type().kind() != type_kind::SCALABLE_VECTOR {
            let bytes = self.emitter.constant(64, self.emitter.module.bytes_of(value.value_type()));
            self.check(access, kind, is_volatile(access), pointer, bytes);
        }
    }

    fn call(&mut self, call: Value) {
        for (kind, pointer, bytes) in vectors::accesses(self.emitter.before(call), call) {
            self.check(call, kind, false, pointer, bytes);
        }
        // The call itself copies an argument that is passed on the stack.
        for (argument, index) in call.arguments().into_iter().zip(1u32..) {
            let by_value = llvm!(GetCallSiteEnumAttribute(call, index, attribute_kind("byval")) -> Ref);
            if !by_value.is_null() {
                let bytes = self.emitter.module.bytes_of(llvm!(GetTypeAttributeValue(by_value) -> Type));
                self.check(call, "read", false, argument, self.emitter.constant(64, bytes));
            }
        }
        let kinds = bulk_accesses(call.callee_name());
        if let (false, [first, second, length, ..]) = (kinds.is_empty(), &call.arguments()[..]) {
            for (kind, &pointer) in kinds.iter().zip([first, second]).rev() {
                self.check(call, kind, false, pointer, *length);
            }
        }
    }

    fn check(&mut self, access: Value, kind: &str, is_volatile: bool, pointer: Value, bytes: Value) {
        if pointer.value_type().kind() != type_kind::POINTER || !self.may_be_shared(pointer) {
            return;
        }
        let emitter = self.emitter.before(access);
        let start = match self.origin {
            Origin::Prebuilt => IN_STD,
            Origin::Source if self.keeps_registers => KEEPING_REGISTERS,
            Origin::Source => "__tsan_",
        };
        match bytes.number() {
            Some(0) => {}
            Some(bytes @ (1 | 2 | 4 | 8 | 16)) => {
                let prefix = if is_volatile { "volatile_" } else { "" };
                emitter.check(&format!("{start}{prefix}{kind}{bytes}"), &[pointer], self.keeps_registers);
            }
            _ => {
                let name = format!("{start}{}_range", if kind == "read" { "read" } else { "write" });
                emitter.check(
                    &name,
                    &[pointer, emitter.convert(bytes, emitter.integer(64))],
                    self.keeps_registers,
                );
            }
        }
    }
}
