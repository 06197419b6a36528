//! The leads that earlier invocations learned for one binary.
//!
//! They only aim watchpoints, so a stale one costs a run at most, and a damaged file is passed over.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::leads::Lead;
use crate::base::atomic_file;
use crate::base::digest::digest;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Memory {
    #[serde(skip)]
    path: PathBuf,
    /// Sites are named by their addresses, which hold for one build. Times would not survive a CI cache.
    executable_bytes: u64,
    tests: BTreeMap<String, Vec<Lead>>,
}

impl Memory {
    pub(crate) fn load(output: &Path, executable: &Path, owner: (&str, &str), fresh: bool) -> Self {
        let path =
            output.join("suspects").join(digest((owner, executable.file_name()))).with_extension("json");
        let executable_bytes = executable.metadata().map_or(0, |file| file.len());
        let stored =
            (!fresh).then(|| serde_json::from_slice::<Self>(&std::fs::read(&path).ok()?).ok()).flatten();
        let tests =
            stored.filter(|stored| stored.executable_bytes == executable_bytes).unwrap_or_default().tests;
        Self { path, executable_bytes, tests }
    }

    pub(crate) fn take(&mut self, test: &str) -> Vec<Lead> {
        self.tests.remove(test).unwrap_or_default()
    }

    pub(crate) fn keep(&mut self, test: &str, leads: Vec<Lead>) {
        if !leads.is_empty() {
            self.tests.insert(test.into(), leads);
        }
    }

    /// A failure loses only a head start.
    pub(crate) fn save(&self) {
        if (!self.tests.is_empty() || self.path.exists())
            && let Ok(json) = serde_json::to_vec(self)
        {
            _ = atomic_file::write(&self.path, &json);
        }
    }
}
