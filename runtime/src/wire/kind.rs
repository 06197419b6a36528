//! What an access or an atomic operation does, packed into small integers.

use core::ops::BitOr;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Kind(pub u32);

impl Kind {
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const READ_WRITE: Self = Self(3);
    pub const MARKED: Self = Self(4);
    /// With `READ` it forbids other writers, with `WRITE` all other accesses.
    pub const ASSERT: Self = Self(8);
    pub const VOLATILE: Self = Self(16);
    pub const FREE: Self = Self(32);
    /// Made by the part of std that comes compiled.
    pub const IN_STD: Self = Self(64);
    pub const SCOPED: Self = Self(128);
    /// Its hook does nothing but check it, so the call can be switched off.
    pub const REMOVABLE: Self = Self(1 << 8);
    /// A compare-exchange, which writes only while the word holds the expected value.
    pub const CONDITIONAL: Self = Self(1 << 9);
    /// An atomic operation of Rust code.
    pub const RUST_ATOMIC: Self = Self(1 << 10);
    /// With `MARKED`: the use of a POSIX lock, condition, barrier or semaphore.
    pub const LOCK: Self = Self(1 << 11);

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether any bit of `other` is set.
    pub const fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub const fn is_compound(self) -> bool {
        self.has(Self::READ) && self.has(Self::WRITE)
    }

    /// Whether the two race if they overlap with nothing ordering them.
    pub const fn conflicts_with(self, other: Self) -> bool {
        self.with(other).has(Self::WRITE) && !(self.has(Self::MARKED) && other.has(Self::MARKED))
    }
}

impl BitOr for Kind {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.with(other)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Operation(pub u32);

impl Operation {
    pub const NONE: Self = Self(0);
    pub const LOAD: Self = Self(1);
    pub const STORE: Self = Self(2);
    pub const READ_MODIFY_WRITE: Self = Self(3);
    pub const COMPARE_EXCHANGE: Self = Self(4);
    pub const FAILED_COMPARE_EXCHANGE: Self = Self(5);

    pub const fn kind(self) -> Kind {
        Kind::MARKED.with(match self {
            Self::LOAD | Self::FAILED_COMPARE_EXCHANGE => Kind::READ,
            Self::STORE => Kind::WRITE,
            _ => Kind::READ_WRITE,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_race_needs_a_write_and_a_plain_access() {
        let marked = |kind| kind | Kind::MARKED;
        assert!(Kind::READ.conflicts_with(marked(Kind::WRITE)));
        assert!(marked(Kind::READ).conflicts_with(Kind::WRITE));
        assert!(!Kind::READ.conflicts_with(Kind::READ));
        assert!(!marked(Kind::WRITE).conflicts_with(marked(Kind::WRITE)));
        assert!(!Kind::READ.conflicts_with(Operation::FAILED_COMPARE_EXCHANGE.kind()));
    }
}
