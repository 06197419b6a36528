//! Calls stay as they are. Switching one needs cache maintenance, which an emulator cannot vouch for.

#[derive(Clone, Copy)]
pub struct CallSite(());

impl CallSite {
    pub const CAN_SWITCH: bool = false;

    pub fn before(_: usize, _: &core::ops::Range<usize>) -> Option<Self> {
        None
    }

    /// # Safety
    /// There is no such site.
    pub unsafe fn switch(self, _: bool) {}
}
