//! Switches a call off and on in running code.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use super::cpu::runtime_code;

/// A direct call, which one byte turns into `test eax, imm32`. That is as long and only changes the
/// flags, which a call may too. So a thread may run it in either form while another switches it.
#[derive(Clone, Copy)]
pub struct CallSite(pub usize);

impl CallSite {
    pub const CAN_SWITCH: bool = true;
    const CALL: u8 = 0xe8;
    const TEST: u8 = 0xa9;
    const BYTES: usize = 5;

    /// The call that returns to `pc`, if it goes straight to the runtime from within `text`.
    pub fn before(pc: usize, text: &core::ops::Range<usize>) -> Option<Self> {
        let site = pc.wrapping_sub(Self::BYTES);
        if !text.contains(&site) || !text.contains(&pc) {
            return None;
        }
        // SAFETY: all five bytes are in the mapped text.
        let (opcode, distance) =
            unsafe { (*(site as *const u8), ((site + 1) as *const i32).read_unaligned()) };
        (opcode == Self::CALL && runtime_code().contains(&pc.wrapping_add_signed(distance as isize)))
            .then_some(Self(site))
    }

    /// # Safety
    /// The text is writable, and the hook returns nothing and does nothing that the program needs.
    pub unsafe fn switch(self, calls: bool) {
        // SAFETY: by the contract. Relaxed: a core may run the old form for a while at no harm.
        unsafe { AtomicU8::from_ptr(self.0 as *mut u8) }
            .store(if calls { Self::CALL } else { Self::TEST }, Relaxed);
    }
}
