//! The options of `cargo kcsan`, its presets, and the reader of their `.config` syntax.

mod config;
mod layers;
mod options;
mod syntax;

use std::fmt;

pub use config::Config;
pub use layers::Layers;
pub use options::{Key, help, markdown};
pub use syntax::{MAX_FILE_BYTES, read_text};

pub const DEFAULT_PRESET: &str = "strict";

/// The built-in presets and their text.
pub const PRESETS: [(&str, &str); 4] = [
    ("strict", include_str!("../presets/strict.config")),
    ("weak-memory", include_str!("../presets/weak-memory.config")),
    ("permissive", include_str!("../presets/permissive.config")),
    ("kernel", include_str!("../presets/kernel.config")),
];

/// Bad configuration, and where it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

impl Error {
    fn at(origin: impl fmt::Display, message: impl fmt::Display) -> Self {
        Self(format!("{origin}: {message}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// `; did you mean ...?`, or nothing if no candidate is close.
pub fn suggestion<'a>(given: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let given: String = given.chars().take(100).collect();
    let scored = candidates.into_iter().map(|name| (strsim::damerau_levenshtein(&given, name), name));
    let close = |&(distance, name): &(usize, &str)| distance <= name.len() / 3 || name.starts_with(&given);
    scored.filter(close).min().map_or(String::new(), |(_, name)| format!("; did you mean `{name}`?"))
}
