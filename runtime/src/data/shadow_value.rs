//! A shadow value records one access to one word. It fits in 64 bits, so it is read and written atomically.

pub const WORD: usize = 8;
pub const SLOTS: usize = 1 << 10;
pub const SITES: usize = 1 << 18;
/// The epoch at which a slot stops counting.
pub const LAST_EPOCH: u32 = (1 << 26) - 1;

const BYTES: u64 = 0xff;
const WRITES: u64 = 1 << 8;
const MARKED: u64 = 1 << 9;
const SITE_SHIFT: u32 = 10;
const EPOCH_SHIFT: u32 = SITE_SHIFT + SITES.ilog2();
const SLOT_SHIFT: u32 = EPOCH_SHIFT + LAST_EPOCH.count_ones();
const _: () = assert!(SLOT_SHIFT + SLOTS.ilog2() == u64::BITS);

/// Epochs start at 1, so 0 is no access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShadowValue(pub u64);

impl ShadowValue {
    pub const NONE: Self = Self(0);

    /// The slot and the epoch, which all accesses of a thread share between two of its releases.
    pub fn stamp(slot: usize, epoch: u32) -> Self {
        Self((slot as u64) << SLOT_SHIFT | u64::from(epoch) << EPOCH_SHIFT)
    }

    #[inline(always)]
    pub fn of_kind(self, writes: bool, marked: bool) -> Self {
        Self(self.0 | if writes { WRITES } else { 0 } | if marked { MARKED } else { 0 })
    }

    /// Adds bytes of the word, a bit for each.
    #[inline(always)]
    pub fn with_bytes(self, bytes: u8) -> Self {
        Self(self.0 | u64::from(bytes))
    }

    pub fn at_site(self, site: u32) -> Self {
        Self(self.0 | u64::from(site) << SITE_SHIFT)
    }

    /// Stands for the start or the end of a word's memory. It has no bytes, so any access makes it redundant.
    pub fn marker(self) -> Self {
        self.of_kind(false, true)
    }

    #[inline(always)]
    pub fn is_marker(self) -> bool {
        self.0 & (BYTES | MARKED) == MARKED
    }

    /// The write to the whole word that a marker counts as.
    pub fn as_write(self) -> Self {
        Self(self.0 & !MARKED | WRITES | BYTES)
    }

    pub fn without_site(self) -> Self {
        Self(self.0 & !((SITES as u64 - 1) << SITE_SHIFT))
    }

    pub fn slot(self) -> usize {
        (self.0 >> SLOT_SHIFT) as usize
    }

    pub fn epoch(self) -> u32 {
        (self.0 >> EPOCH_SHIFT) as u32 & LAST_EPOCH
    }

    pub fn site(self) -> u32 {
        (self.0 >> SITE_SHIFT) as u32 % SITES as u32
    }

    pub fn bytes(self) -> u8 {
        self.0 as u8
    }

    pub fn writes(self) -> bool {
        self.0 & WRITES != 0
    }

    pub fn is_marked(self) -> bool {
        self.0 & MARKED != 0
    }

    /// Whether the two share a byte, and one writes.
    pub fn contends_with(self, other: Self) -> bool {
        self.0 & other.0 & BYTES != 0 && (self.0 | other.0) & WRITES != 0
    }

    /// Whether every access that conflicts with `other` also conflicts with this one.
    #[inline(always)]
    pub fn is_as_strong_as(self, other: Self) -> bool {
        (other.0 ^ MARKED) & !(self.0 ^ MARKED) & (BYTES | WRITES | MARKED) == 0
    }

    #[inline(always)]
    pub fn has_stamp_of(self, other: Self) -> bool {
        (self.0 ^ other.0) >> EPOCH_SHIFT == 0
    }

    /// Whether this value makes `later` redundant: recording it would add only its site.
    #[inline(always)]
    pub fn stands_for(self, later: Self) -> bool {
        self.has_stamp_of(later) && self.is_as_strong_as(later)
    }

    pub fn differs_only_in_bytes(self, other: Self) -> bool {
        (self.0 ^ other.0) & !BYTES == 0
    }
}

/// Each word that the range touches, with a bit for each of its bytes in the range.
#[inline(always)]
pub fn words(address: usize, size: usize) -> impl Iterator<Item = (usize, u8)> {
    let end = address.saturating_add(size);
    (address / WORD..end.div_ceil(WORD)).map(move |word| {
        let (from, to) = (address.saturating_sub(word * WORD), (end - word * WORD).min(WORD));
        (word * WORD, ((1u32 << to) - (1 << from)) as u8)
    })
}
