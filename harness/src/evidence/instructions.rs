//! Reads machine code. All that the harness knows of processors is here.

use iced_x86::{Decoder, DecoderOptions, FlowControl};
use object::Architecture;

/// An instruction that does not simply go on to the next.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Transfer {
    pub(super) address: u64,
    pub(super) next: u64,
    /// If it is a direct call.
    pub(super) callee: Option<u64>,
}

/// Those of the code that starts at `address`.
pub(super) fn transfers(architecture: Architecture, code: &[u8], address: u64) -> Vec<Transfer> {
    if architecture == Architecture::Aarch64 {
        let words = code.as_chunks().0.iter().zip((address..).step_by(4));
        return words.filter_map(|(&word, address)| aarch64(u32::from_le_bytes(word), address)).collect();
    }
    let all = Decoder::with_ip(64, code, address, DecoderOptions::NONE).into_iter();
    all.filter(|step| step.flow_control() != FlowControl::Next)
        .map(|step| Transfer {
            address: step.ip(),
            next: step.next_ip(),
            callee: step.is_call_near().then(|| step.near_branch_target()),
        })
        .collect()
}

fn aarch64(word: u32, address: u64) -> Option<Transfer> {
    // Branches share their group of the encoding with the system instructions.
    let is_branch = word >> 26 & 7 == 0b101 && word >> 24 != 0xd5;
    let distance = i64::from((word << 6).cast_signed() >> 4);
    let callee = (word >> 26 == 0b10_0101).then(|| address.wrapping_add_signed(distance));
    is_branch.then_some(Transfer { address, next: address + 4, callee })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_backwards_and_a_return_are_found_on_both_processors() {
        let summary = |architecture, code: &[u8]| -> Vec<_> {
            transfers(architecture, code, 0x100).iter().map(|found| (found.next, found.callee)).collect()
        };
        let x86 = [0x90, 0xe8, 0xea, 0xff, 0xff, 0xff, 0xc3];
        assert_eq!(summary(Architecture::X86_64, &x86), [(0x106, Some(0xf0)), (0x107, None)]);
        let arm = [0xd503_201f, 0x97ff_fffb, 0xd65f_03c0].map(u32::to_le_bytes);
        assert_eq!(summary(Architecture::Aarch64, arm.as_flattened()), [(0x108, Some(0xf0)), (0x10c, None)]);
    }
}
