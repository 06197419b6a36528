//! Which races the user asked to record.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::model::{Outcome, Race};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Blessing {
    All,
    /// The races with these ids, of which there may be none.
    Only(Vec<String>),
}

impl Blessing {
    pub(crate) fn covers(&self, race: &Race) -> bool {
        match self {
            Self::All => true,
            Self::Only(ids) => ids.contains(&race.id),
        }
    }

    /// `outcome` without the other races. An id that names no race is an error, since it may be a typo.
    pub(super) fn narrow(&self, outcome: &Outcome) -> Result<Outcome> {
        let mut chosen = outcome.clone();
        chosen.races.retain(|race| self.covers(race));
        chosen.suppressed.retain(|race| self.covers(race));
        if let Self::Only(ids) = self
            && !outcome.build_failed
        {
            for id in ids {
                ensure!(
                    chosen.races.iter().chain(&chosen.suppressed).any(|race| race.id == *id),
                    "no race with the id `{id}` showed in this run, so nothing was recorded"
                );
            }
        }
        Ok(chosen)
    }
}
