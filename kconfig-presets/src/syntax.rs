//! Lines of a kernel `.config`, and the names in them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::error::{Error, excerpt, suggestion};
use crate::options::{Key, OPTIONS};

pub const MAX_FILE_BYTES: u64 = 4 << 20;
/// Options that a kernel's `.config` has beside the detector's, and that mean nothing here.
const KERNEL_ONLY: [&str; 4] = ["KCSAN", "KCSAN_KUNIT_TEST", "KCSAN_TEST", "KCSAN_DEBUG"];

/// Reads a file that a person saved. Every line ends in `\n`, and a byte-order mark is dropped.
pub fn read_text(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| Error::at(path.display(), error))? as u64 > MAX_FILE_BYTES {
        return Err(Error::at(
            path.display(),
            format!("larger than the limit of {} MiB", MAX_FILE_BYTES >> 20),
        ));
    }
    if bytes.contains(&0) {
        return Err(Error::at(path.display(), "not UTF-8 text"));
    }
    // A comment may be in any encoding.
    Ok(String::from_utf8_lossy(&bytes)
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// The name and the value that a line sets, if it sets one.
pub(crate) fn line(text: &str) -> Result<Option<(&str, &str)>, String> {
    let text = text.trim();
    if let Some(comment) = text.strip_prefix('#') {
        return Ok(match comment.split_whitespace().collect::<Vec<_>>()[..] {
            [name, "is", "not", "set", ..] if name.starts_with("CONFIG_") || name.starts_with("KCSAN_") => {
                Some((name, "n"))
            }
            _ => None,
        });
    }
    if text.is_empty() { Ok(None) } else { assignment(text.split('#').next().unwrap_or_default()).map(Some) }
}

pub(crate) fn assignment(text: &str) -> Result<(&str, &str), String> {
    let parts = text.split_once('=').map(|(name, value)| (name.trim(), value.trim()));
    parts
        .filter(|(name, _)| !name.is_empty())
        .ok_or_else(|| format!("expected NAME=VALUE, found `{}`", excerpt(text)))
}

/// Whether it belongs to the rest of a kernel's configuration, and is no typo for one of ours.
pub(crate) fn is_foreign(name: &str) -> bool {
    let Some(name) = name.strip_prefix("CONFIG_") else { return false };
    let is_slip = || {
        let near = |known: &str| {
            known.len().abs_diff(name.len()) <= 1 && strsim::damerau_levenshtein(name, known) <= 1
        };
        // The kernel's other sanitizers are one letter away.
        !["KASAN_", "KMSAN_"].iter().any(|other| name.starts_with(other))
            && OPTIONS.iter().any(|option| near(option.name))
    };
    KERNEL_ONLY.contains(&name) || !(name.to_ascii_uppercase().starts_with("KCSAN") || is_slip())
}

pub(crate) fn key(given: &str) -> Result<Key, String> {
    let upper = given.to_ascii_uppercase();
    let name = upper.strip_prefix("CONFIG_").unwrap_or(&upper);
    OPTIONS.iter().find(|option| option.name == name).map(|option| option.key).ok_or_else(|| {
        let names = || OPTIONS.iter().map(|option| option.name);
        let hints = [
            suggestion(&format!("KCSAN_{}", name.trim_start_matches("KCSAN_")), names()),
            suggestion(name, names()),
        ];
        let hint = hints
            .iter()
            .find(|hint| !hint.is_empty())
            .map_or("; `cargo kcsan config` lists them all", String::as_str);
        format!("unknown option `{}`{hint}", excerpt(given))
    })
}
