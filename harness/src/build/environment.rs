//! What we put into cargo's environment, so that it can be taken out of a test's.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

use kcsan_instrument::protocol;
use serde::{Deserialize, Serialize};

use super::user_config::UserConfig;

#[derive(Serialize, Deserialize)]
pub(super) struct Overrides(Vec<Override>);

#[derive(Serialize, Deserialize)]
struct Override {
    name: OsString,
    ours: OsString,
    original: Option<OsString>,
}

impl Overrides {
    pub(super) fn new(variables: &[(String, OsString)], user: &UserConfig) -> Self {
        let overrides = variables.iter().map(|(name, ours)| Override {
            name: name.into(),
            ours: ours.clone(),
            original: user.variable(name),
        });
        Self(overrides.collect())
    }

    pub(super) fn undo(&self, variables: &mut BTreeMap<OsString, OsString>) {
        for Override { name, ours, original } in &self.0 {
            if variables.get(name) == Some(ours) {
                match original {
                    Some(original) => variables.insert(name.clone(), original.clone()),
                    None => variables.remove(name),
                };
            }
        }
        variables.remove(OsStr::new(protocol::RECORD_VARIABLE));
    }
}
