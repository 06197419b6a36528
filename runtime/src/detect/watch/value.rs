//! Reads watched memory.

use crate::data::span::Span;
use crate::platform;
use crate::wire::Kind;

/// The watched value, if it is of a size that is compared and can be read now.
pub(super) fn value_of(span: &Span) -> Option<u64> {
    // Another thread may have protected or unmapped it during the stall.
    if span.kind.has(Kind::FREE) || !platform::is_readable(span.address & !7) {
        return None;
    }
    // SAFETY: the program is about to access these bytes. A racing write is what we look for.
    unsafe {
        match span.size {
            1 => Some((span.address as *const u8).read_volatile().into()),
            2 => Some((span.address as *const Unaligned<u16>).read_volatile().0.into()),
            4 => Some((span.address as *const Unaligned<u32>).read_volatile().0.into()),
            8 => Some((span.address as *const Unaligned<u64>).read_volatile().0),
            _ => None,
        }
    }
}

#[repr(C, packed)]
struct Unaligned<T>(T);
