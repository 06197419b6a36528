//! Reads machine code. All that the harness knows of processors is here.

use std::mem::take;

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, Register};
use object::Architecture;

const ARGUMENTS: usize = 5;
type Constants = [Option<u32>; ARGUMENTS];

/// An instruction that does not simply go on to the next.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Transfer {
    pub(super) address: u64,
    pub(super) next: u64,
    /// A direct call has its target here.
    pub(super) callee: Option<u64>,
    /// The first arguments of a call, where they have been set to a constant since the last transfer.
    pub(super) constants: Constants,
}

/// Returns the calls, jumps and returns in `code`, which starts at `address`.
pub(super) fn transfers(architecture: Architecture, code: &[u8], address: u64) -> Vec<Transfer> {
    let mut constants = [None; ARGUMENTS];
    if architecture == Architecture::Aarch64 {
        let words = code.as_chunks().0.iter().zip((address..).step_by(4));
        return words
            .filter_map(|(&word, address)| aarch64(u32::from_le_bytes(word), address, &mut constants))
            .collect();
    }
    let all = Decoder::with_ip(64, code, address, DecoderOptions::NONE).into_iter();
    all.filter_map(|step| x86_64(&step, &mut constants)).collect()
}

fn x86_64(step: &Instruction, constants: &mut Constants) -> Option<Transfer> {
    const REGISTERS: [Register; ARGUMENTS] =
        [Register::RDI, Register::RSI, Register::RDX, Register::RCX, Register::R8];
    if let Some(index) =
        REGISTERS.iter().position(|&register| register == step.op0_register().full_register())
    {
        constants[index] = match step.mnemonic() {
            Mnemonic::Mov => step.try_immediate(1).ok().map(|value| value as u32),
            Mnemonic::Xor if step.op0_register() == step.op1_register() => Some(0),
            _ => None,
        };
    }
    let (address, next, callee) =
        (step.ip(), step.next_ip(), step.is_call_near().then(|| step.near_branch_target()));
    (step.flow_control() != FlowControl::Next).then(|| Transfer {
        address,
        next,
        callee,
        constants: take(constants),
    })
}

fn aarch64(word: u32, address: u64, constants: &mut Constants) -> Option<Transfer> {
    const MOVE_CONSTANT: u32 = 0x5280_0000;
    // Branches share their group of the encoding with the system instructions.
    if word >> 26 & 7 == 0b101 && word >> 24 != 0xd5 {
        let distance = i64::from((word << 6).cast_signed() >> 4);
        let callee = (word >> 26 == 0b10_0101).then(|| address.wrapping_add_signed(distance));
        return Some(Transfer { address, next: address + 4, callee, constants: take(constants) });
    }
    // Nearly every instruction names the register that it writes in its low bits.
    *constants.get_mut(word as usize % 32)? =
        (word & 0x7fe0_0000 == MOVE_CONSTANT).then_some(word >> 5 & 0xffff);
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_its_argument_and_a_return_are_found_on_both_processors() {
        let summary = |architecture, code: &[u8]| -> Vec<_> {
            transfers(architecture, code, 0x100)
                .iter()
                .map(|found| (found.next, found.callee, found.constants[1]))
                .collect()
        };
        let x86 = [0xbe, 3, 0, 0, 0, 0xe8, 0xe6, 0xff, 0xff, 0xff, 0xc3];
        assert_eq!(summary(Architecture::X86_64, &x86), [(0x10a, Some(0xf0), Some(3)), (0x10b, None, None)]);
        let arm = [0x5280_0061, 0x97ff_fffb, 0xd65f_03c0].map(u32::to_le_bytes);
        assert_eq!(
            summary(Architecture::Aarch64, arm.as_flattened()),
            [(0x108, Some(0xf0), Some(3)), (0x10c, None, None)]
        );
    }
}
