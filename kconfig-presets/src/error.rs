//! The error for bad configuration.

use std::fmt;

/// Bad configuration, and where it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(pub(crate) String);

impl Error {
    pub(crate) fn at(origin: impl fmt::Display, message: impl fmt::Display) -> Self {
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

pub(crate) fn excerpt(text: &str) -> String {
    text.chars().take(60).flat_map(char::escape_debug).collect()
}
