//! A hash that is the same in every process and on every machine.

use std::hash::Hash;

use rustc_stable_hash::{FromStableHash, SipHasher128Hash, StableSipHasher128};

struct Low(u64);

impl FromStableHash for Low {
    type Hash = SipHasher128Hash;

    fn from(SipHasher128Hash([low, _]): SipHasher128Hash) -> Self {
        Self(low)
    }
}

pub(crate) fn number(value: impl Hash) -> u64 {
    let mut hasher = StableSipHasher128::new();
    value.hash(&mut hasher);
    hasher.finish::<Low>().0
}

pub(crate) fn digest(value: impl Hash) -> String {
    format!("{:016x}", number(value))
}
