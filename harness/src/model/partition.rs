//! One shard of the tests.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result};

use crate::base::digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partition {
    /// From 1.
    pub(crate) index: u64,
    pub(crate) count: u64,
}

impl Partition {
    pub(crate) fn holds(self, test: &str) -> bool {
        digest::number(test) % self.count + 1 == self.index
    }
}

impl FromStr for Partition {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (index, count) = text.strip_prefix("hash:")?.split_once('/')?;
            Some(Self { index: index.parse().ok()?, count: count.parse().ok()? })
        };
        let valid = parse().filter(|shard| (1..=shard.count).contains(&shard.index));
        valid.with_context(|| format!("`{text}` is not of the form hash:M/N, with M from 1 to N"))
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "hash:{}/{}", self.index, self.count)
    }
}
