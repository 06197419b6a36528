//! The memory order that each atomic hook takes.

/// A memory order, numbered as the compilers pass it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Order(pub u32);

impl Order {
    pub const RELAXED: Self = Self(0);
    pub const ACQUIRE: Self = Self(2);
    pub const RELEASE: Self = Self(3);
    pub const ACQ_REL: Self = Self(4);
    pub const SEQ_CST: Self = Self(5);
    /// Our pass sets this bit when the operation is part of something in std, such as `Arc`.
    pub const CHOSEN_BY_STD: u32 = 1 << 20;
    /// Our pass sets this bit on every operation, so that the runtime can apply the rules of Rust.
    pub const IN_RUST: u32 = 1 << 21;

    /// The runtime sets this bit in the order of a compare-exchange that may fail spuriously.
    const WEAK: u32 = 1 << 22;

    pub const fn weak(self) -> Self {
        Self(self.0 | Self::WEAK)
    }

    pub const fn is_weak(self) -> bool {
        self.0 & Self::WEAK != 0
    }

    /// GCC keeps lock-elision hints and a mark for `__sync` builtins in the high bits.
    pub const fn base(self) -> Self {
        Self(self.0 & 0x7fff)
    }

    pub const fn is_chosen_by_std(self) -> bool {
        self.0 & Self::CHOSEN_BY_STD != 0
    }

    pub const fn is_in_rust(self) -> bool {
        self.0 & Self::IN_RUST != 0
    }

    /// Consume counts, as compilers strengthen it to acquire.
    pub const fn acquires(self) -> bool {
        !matches!(self.base(), Self::RELAXED | Self::RELEASE)
    }

    pub const fn releases(self) -> bool {
        self.base().0 >= Self::RELEASE.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn orders_keep_their_meaning_under_gcc_hints() {
        let halves = |order| (Order(order).acquires(), Order(order).releases());
        let expected =
            [(false, false), (true, false), (true, false), (false, true), (true, true), (true, true)];
        for (order, expected) in (0..).zip(expected) {
            assert_eq!((halves(order), halves(order | 0x1_8000)), (expected, expected));
        }
    }
}
