//! The bytes of an access.

use crate::wire::Kind;

/// A range of bytes and what is about to be done to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub address: usize,
    pub size: usize,
    pub kind: Kind,
}

impl Span {
    pub fn overlaps(&self, other: &Self) -> bool {
        // Differences, unlike ends, cannot overflow.
        (self.address.wrapping_sub(other.address) < other.size && self.size != 0)
            || (other.address.wrapping_sub(self.address) < self.size && other.size != 0)
    }

    pub fn races_with(&self, other: &Self) -> bool {
        self.kind.conflicts_with(other.kind) && self.overlaps(other)
    }
}
