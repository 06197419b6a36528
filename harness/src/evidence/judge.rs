//! Checks the window of a weak-memory race, one instruction at a time.
//!
//! The runtime has seen that no hook released (or acquired) in the window. The race stands only if
//! nothing else could have done so either:
//!
//! - On x86-64 a plain store can be a release and a plain load an acquire. So each store (or load)
//!   must be one that a hook announced as plain, or touch memory that no other thread can share:
//!   a frame made in the window, a local that the compiler saw no need to hook, or a constant.
//! - A locked instruction or a fence is synchronisation with no hook, such as `fetch_max`.
//! - A release or acquire fence compiles to nothing at all. So the code must be instrumented, or be
//!   std's or libc's, which never leave a bare fence for their caller's atomics to use.

use std::collections::HashSet;

use iced_x86::{
    Decoder, DecoderOptions, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register,
    UsedMemory,
};
use kcsan_runtime::wire::{Step, mode};

use crate::evidence::symbols::{Code, Symbols};
use crate::run::events::RawRace;

const RSP: usize = 4;
const RED_ZONE: u64 = 128;

/// Whether the race needs no window, or its window is fully accounted for.
pub(crate) fn is_proven(raw: &RawRace, symbols: &mut Symbols) -> bool {
    let mut function_of = |pc| {
        symbols.locate(&raw.modules, pc).and_then(|(module, at)| Some(pc - at + module.function_start(at)?))
    };
    let hooked =
        raw.announcements.iter().filter_map(|announced| function_of(announced.pc.wrapping_sub(1))).collect();
    let mut judge = Judge { raw, symbols, hooked, highest_stack: 0, info: InstructionInfoFactory::new() };
    raw.steps.iter().all(|step| judge.accounts_for(step))
}

struct Judge<'a> {
    raw: &'a RawRace,
    symbols: &'a mut Symbols,
    /// The starts of functions that called a hook. Link-time optimisation hides where they came from.
    hooked: HashSet<u64>,
    highest_stack: u64,
    info: InstructionInfoFactory,
}

impl Judge<'_> {
    fn accounts_for(&mut self, step: &Step) -> bool {
        let Some((module, at)) = self.symbols.locate(&self.raw.modules, step.pc) else { return false };
        let is_hooked =
            module.function_start(at).is_some_and(|start| self.hooked.contains(&(step.pc - at + start)));
        let code = if is_hooked { Code::Instrumented } else { module.code(at) };
        let instruction =
            Decoder::with_ip(64, module.bytes_at(at).unwrap_or_default(), step.pc, DecoderOptions::NONE)
                .decode();
        if code == Code::Unknown || synchronises(&instruction) {
            return false;
        }
        self.highest_stack = self.highest_stack.max(step.registers[RSP]);
        let releases = self.raw.race.blame.mode == u64::from(mode::MISSING_RELEASE);
        let matters = |memory: &&UsedMemory| match memory.access() {
            OpAccess::None | OpAccess::NoMemAccess => false,
            OpAccess::Read | OpAccess::CondRead => !releases,
            OpAccess::Write | OpAccess::CondWrite => releases,
            _ => true,
        };
        let used: Vec<UsedMemory> =
            self.info.info(&instruction).used_memory().iter().filter(matters).copied().collect();
        used.iter().all(|memory| self.is_plain(step, &instruction, memory, code))
    }

    fn is_plain(&mut self, step: &Step, instruction: &Instruction, memory: &UsedMemory, code: Code) -> bool {
        let thread_pointer = self.raw.race.blame.thread_pointer;
        let value = |register: Register, _, _| match register {
            Register::FS => Some(thread_pointer),
            _ if register.is_segment_register() => Some(0),
            _ => register.is_gpr().then(|| step.registers[register.full_register().number()]),
        };
        let Some(address) = memory.virtual_address(0, value) else { return false };
        let size = memory.memory_size().size().max(instruction.memory_size().size()) as u64;
        let is_fresh_stack =
            (step.registers[RSP].saturating_sub(RED_ZONE)..self.highest_stack).contains(&address);
        let is_frame = matches!(memory.base(), Register::RSP | Register::RBP)
            && (code == Code::Instrumented
                || (instruction.is_stack_instruction() && !has_memory_operand(instruction)));
        // The thread's control block, which holds its own address and the stack protector's value.
        let is_control_block = memory.segment() == Register::FS && address.wrapping_sub(thread_pointer) < 64;
        let covers = |start: u64, length: u64| {
            address.checked_sub(start).is_some_and(|offset| offset.saturating_add(size) <= length)
        };
        is_fresh_stack
            || is_frame
            || is_control_block
            || self
                .raw
                .announcements
                .iter()
                .any(|announced| announced.size != 0 && covers(announced.address, announced.size))
            || self
                .symbols
                .locate(&self.raw.modules, address)
                .is_some_and(|(module, at)| module.is_constant(at))
    }
}

fn has_memory_operand(instruction: &Instruction) -> bool {
    instruction.op_kinds().any(|kind| kind == OpKind::Memory)
}

fn synchronises(instruction: &Instruction) -> bool {
    instruction.is_invalid()
        || instruction.has_lock_prefix()
        || match instruction.mnemonic() {
            Mnemonic::Xchg => has_memory_operand(instruction),
            Mnemonic::Mfence
            | Mnemonic::Sfence
            | Mnemonic::Lfence
            | Mnemonic::Cpuid
            | Mnemonic::Serialize => true,
            Mnemonic::Xbegin | Mnemonic::Xend | Mnemonic::Syscall => true,
            _ => false,
        }
}
