//! The sites of a test that are worth a preemption.

use std::collections::BTreeMap;

use rand::Rng;
use rand::seq::IndexedRandom;

use crate::evidence::bookkeeping::Owner;

#[derive(Clone, Default)]
pub(crate) struct PreemptibleSites(BTreeMap<Owner, Vec<u32>>);

impl PreemptibleSites {
    pub(crate) fn extend(&mut self, sites: impl IntoIterator<Item = (u32, Owner)>) {
        sites.into_iter().for_each(|(key, owner)| self.0.entry(owner).or_default().push(key));
    }

    pub(super) fn keys(&self) -> Vec<u32> {
        self.0.values().flatten().copied().collect()
    }

    /// A package's chance grows only with the square root of its sites. The hundreds of an async runtime would
    /// otherwise drown the few of the code that runs on it.
    pub(super) fn choose(&self, random: &mut impl Rng) -> Option<u32> {
        let packages: Vec<&Vec<u32>> = self.0.values().collect();
        let keys = packages.choose_weighted(random, |keys| (keys.len() as f64).sqrt()).ok()?;
        keys.choose(random).copied()
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    #[test]
    fn a_large_dependency_does_not_drown_the_workspace() {
        let (mut sites, mut random) = (PreemptibleSites::default(), StdRng::seed_from_u64(1));
        assert_eq!(sites.choose(&mut random), None);
        sites.extend([(1, Owner::Workspace)]);
        sites.extend((2..402).map(|key| (key, Owner::Dependency("tokio-1.0.0".into()))));
        let own = (0..2100).filter(|_| sites.choose(&mut random) == Some(1)).count();
        assert!((70..130).contains(&own), "{own}");
    }
}
