//! One shard of the tests.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result};

use crate::base::digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partition {
    pub(crate) scheme: Scheme,
    /// Shards are numbered from 1.
    pub(crate) index: u64,
    pub(crate) count: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scheme {
    /// A test stays in its shard when others come and go.
    Hash,
    /// Each binary's tests are dealt out in the order of their names.
    Count,
}

impl Partition {
    /// Keeps this shard's part of one binary's `tests`.
    pub(crate) fn select<T>(self, tests: &mut Vec<T>, name: impl Fn(&T) -> &str) {
        tests.sort_by(|a, b| name(a).cmp(name(b)));
        let mut positions = 0..;
        tests.retain(|test| {
            let number = match self.scheme {
                Scheme::Hash => digest::number(name(test)),
                Scheme::Count => positions.next().unwrap_or_default(),
            };
            number % self.count + 1 == self.index
        });
    }
}

impl FromStr for Partition {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (scheme, shard) = match text.split_once(':')? {
                ("hash", shard) => (Scheme::Hash, shard),
                ("count", shard) => (Scheme::Count, shard),
                _ => return None,
            };
            let (index, count) = shard.split_once('/')?;
            Some(Self { scheme, index: index.parse().ok()?, count: count.parse().ok()? })
        };
        let valid = parse().filter(|shard| (1..=shard.count).contains(&shard.index));
        valid
            .with_context(|| format!("`{text}` is not of the form hash:M/N or count:M/N, with M from 1 to N"))
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.scheme == Scheme::Hash { "hash" } else { "count" };
        write!(f, "{scheme}:{}/{}", self.index, self.count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counting_deals_the_tests_out_by_name() {
        let shard = |text: &str| {
            let mut tests = vec!["e", "b", "a", "d", "c"];
            text.parse::<Partition>().unwrap().select(&mut tests, |name| name);
            tests.concat()
        };
        assert_eq!([shard("count:1/2"), shard("count:2/2"), shard("count:6/6")], ["ace", "bd", ""]);
    }
}
