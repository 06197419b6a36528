//! The suspects that earlier invocations learned for one binary.
//!
//! They only aim watchpoints, so a stale one costs a run at most, and a damaged file is passed over.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::suspect::Suspect;
use crate::base::atomic_file;
use crate::base::digest::digest;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct SuspectCache {
    #[serde(skip)]
    path: PathBuf,
    /// Sites are addresses, which hold for one build. We know the build by its size, since a CI cache changes file times.
    executable_bytes: u64,
    tests: BTreeMap<String, Vec<Suspect>>,
}

impl SuspectCache {
    pub(super) fn load(output: &Path, executable: &Path, owner: (&str, &str), fresh: bool) -> Self {
        let path =
            output.join("suspects").join(digest((owner, executable.file_name()))).with_extension("json");
        let executable_bytes = executable.metadata().map_or(0, |file| file.len());
        let stored =
            (!fresh).then(|| serde_json::from_slice::<Self>(&std::fs::read(&path).ok()?).ok()).flatten();
        let tests =
            stored.filter(|stored| stored.executable_bytes == executable_bytes).unwrap_or_default().tests;
        Self { path, executable_bytes, tests }
    }

    pub(super) fn take(&mut self, test: &str) -> Vec<Suspect> {
        self.tests.remove(test).unwrap_or_default()
    }

    pub(super) fn keep(&mut self, test: &str, suspects: Vec<Suspect>) {
        if !suspects.is_empty() {
            self.tests.insert(test.into(), suspects);
        }
    }

    /// An error is ignored, since it only costs the next invocation some runs.
    pub(super) fn save(&self) {
        if (!self.tests.is_empty() || self.path.exists())
            && let Ok(json) = serde_json::to_vec(self)
        {
            _ = atomic_file::write(&self.path, &json);
        }
    }
}
