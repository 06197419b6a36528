//! Data that is its own encoding.

/// Plain data, which crosses the session as bytes.
///
/// # Safety
/// The type has no padding, and every bit pattern is valid.
pub unsafe trait Plain: Copy {
    fn as_bytes(&self) -> &[u8] {
        Self::all_as_bytes(core::slice::from_ref(self))
    }

    fn all_as_bytes(values: &[Self]) -> &[u8] {
        // SAFETY: with no padding, every byte is initialised.
        unsafe { core::slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values)) }
    }

    /// Splits one value off the front of `bytes`.
    fn split_from(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (value, rest) = bytes.split_at_checked(size_of::<Self>())?;
        // SAFETY: `value` is as long as the type, and any bits will do.
        Some((unsafe { value.as_ptr().cast::<Self>().read_unaligned() }, rest))
    }

    fn zeroed() -> Self {
        // SAFETY: any bits will do.
        unsafe { core::mem::zeroed() }
    }
}

// SAFETY: an integer.
unsafe impl Plain for u64 {}
