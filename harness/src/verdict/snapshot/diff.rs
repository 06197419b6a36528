//! A unified diff whose hunks are whole paragraphs.
//!
//! All entries begin and end alike, so a diff of bare lines would show a new one cut in two.

use std::fmt::Write;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use similar::udiff::UnifiedHunkHeader;
use similar::{Algorithm, DiffTag, capture_diff_slices};

/// The diff has no context lines.
pub(super) fn unified(name: &str, before: &str, after: &str) -> String {
    let (before, after): (Vec<&str>, Vec<&str>) = (before.lines().collect(), after.lines().collect());
    let changes = capture_diff_slices(Algorithm::Patience, &in_paragraphs(&before), &in_paragraphs(&after));
    let mut text = format!("--- {name}\n+++ {name} (blessed)\n");
    for change in changes.into_iter().filter(|change| change.tag() != DiffTag::Equal) {
        let _ = writeln!(text, "{}", UnifiedHunkHeader::new(&[change]));
        text.extend(before[change.old_range()].iter().map(|line| format!("-{line}\n")));
        text.extend(after[change.new_range()].iter().map(|line| format!("+{line}\n")));
    }
    text
}

/// Each line with its paragraph's hash, so that lines are equal only in equal paragraphs.
fn in_paragraphs<'a>(lines: &[&'a str]) -> Vec<(&'a str, u64)> {
    let paragraphs = lines.chunk_by(|_, next| !next.is_empty());
    let hashed = paragraphs.flat_map(|paragraph| {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(paragraph);
        paragraph.iter().map(move |&line| (line, hash))
    });
    hashed.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_paragraph_is_shown_whole() {
        assert_eq!(
            unified("f", "top\n\n[\nc\n]\n", "top\n\n[\nb\n]\n\n[\nc\n]\n"),
            "--- f\n+++ f (blessed)\n@@ -1,0 +2,4 @@\n+\n+[\n+b\n+]\n"
        );
    }
}
