//! One frame of a stack, and whose code it is in.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Frame {
    pub function: String,
    /// Relative to the workspace root for a file inside it, else absolute.
    pub file: Option<String>,
    pub line: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<u32>,
    #[serde(default)]
    pub inlined: bool,
    /// The text of the line, for the frames that a report quotes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// The name of the executable or library, until the filters have seen it.
    #[serde(skip)]
    pub(crate) module: Option<String>,
}

pub(crate) fn first_outside_std(frames: &[Frame]) -> Option<&Frame> {
    frames.iter().find(|frame| !frame.is_std()).or(frames.first())
}

impl Frame {
    /// Whether this is code of Rust's, C's or C++'s standard library.
    pub(crate) fn is_std(&self) -> bool {
        // Debian's Rust has its sources under `/usr/src`.
        const STD_FILES: [&str; 5] =
            ["/rustc/", "/usr/src/rustc-", "/rust/deps/", "library/", "/usr/include/c++/"];
        const STD_CRATES: [&str; 5] = ["core::", "alloc::", "std::", "test::", "__rustc::"];
        match &self.file {
            Some(file) if file.starts_with("library/") && !self.is_in(&STD_CRATES) => false,
            Some(file) => {
                STD_FILES.iter().any(|prefix| file.starts_with(prefix))
                    || file.contains("/lib/rustlib/src/rust/")
                    || file.contains("/include/c++/")
            }
            None => self.is_in(&STD_CRATES),
        }
    }

    /// The file and the line. The path starts at `library/` in std, and at `name-version/` in a dependency.
    #[doc(hidden)]
    pub fn position(&self) -> Option<String> {
        let file = self.file.as_deref()?;
        let in_std = || Some(&file[file.find("/library/").filter(|_| self.is_std())? + 1..]);
        let file = self.path_from_package().or_else(in_std).unwrap_or(file);
        Some(self.line.map_or(file.into(), |line| format!("{file}:{line}")))
    }

    /// The folder of the dependency that cargo has fetched this code with, such as `tokio-1.13.0`.
    pub(crate) fn package(&self) -> Option<&str> {
        self.path_from_package()?.split('/').next()
    }

    fn path_from_package(&self) -> Option<&str> {
        let file = self.file.as_deref().filter(|file| file.starts_with('/'))?;
        let in_registry = || Some(file.split_once("/registry/src/")?.1.split_once('/')?.1);
        in_registry().or_else(|| Some(file.split_once("/git/checkouts/")?.1))
    }

    fn is_in(&self, crates: &[&str]) -> bool {
        crates.iter().any(|name| self.function.trim_start_matches('<').starts_with(name))
    }
}
