//! Reads a snapshot file, and says where it is wrong.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use anyhow::{Error, Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_spanned::Spanned;

use super::test_name::TestName;
use crate::model::Identity;
use crate::model::{RaceKind, Site};

pub(super) const FORMAT: u32 = 1;
/// This is room for some 40,000 races, so a larger file is no snapshot.
pub(super) const MAX_BYTES: usize = 16 << 20;

/// One `[[race]]` table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub identity: Identity,
    pub tests: BTreeSet<TestName>,
    pub required: bool,
}

/// A valid snapshot file.
#[derive(Clone, Debug)]
pub(super) struct Contents {
    /// The text, without a byte-order mark and with line feeds only.
    pub text: String,
    pub had_crlf: bool,
    /// The entries, in the file's order. A merge of two branches can leave a race in it twice.
    pub entries: Vec<Entry>,
}

/// We read the format number first, since a newer format may lay out the rest differently.
#[derive(Deserialize)]
struct Header {
    format: Option<Spanned<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredFile {
    #[serde(rename = "format")]
    _format: IgnoredAny,
    #[serde(default)]
    race: Vec<Spanned<StoredRace>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredRace {
    kind: RaceKind,
    accesses: Vec<StoredSite>,
    #[serde(default)]
    tests: Vec<TestName>,
    #[serde(default)]
    required: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredSite {
    function: String,
    #[serde(default)]
    statement: String,
}

/// `None` if there is no such file.
pub(super) fn read(path: &Path) -> Result<Option<Contents>> {
    let file = match fs_err::File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut bytes = Vec::new();
    file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    parse(path, &bytes).map(Some)
}

pub(super) fn parse(path: &Path, bytes: &[u8]) -> Result<Contents> {
    ensure!(
        bytes.len() <= MAX_BYTES,
        "{}: a snapshot may hold at most {} MiB",
        path.display(),
        MAX_BYTES >> 20
    );
    let Ok(raw) = str::from_utf8(bytes) else {
        let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        bail!(
            "{}:{}: this is not UTF-8; save the file as UTF-8",
            path.display(),
            line_at(valid, valid.len())
        );
    };
    let text = raw.trim_start_matches('\u{feff}').replace("\r\n", "\n");
    let entries = Source { path, text: &text }.entries()?;
    Ok(Contents { had_crlf: raw.contains("\r\n"), text, entries })
}

struct Source<'a> {
    path: &'a Path,
    text: &'a str,
}

impl Source<'_> {
    fn entries(&self) -> Result<Vec<Entry>> {
        self.check_format()?;
        let file: StoredFile = toml_edit::de::from_str(self.text).map_err(|error| self.toml_error(&error))?;
        file.race.into_iter().map(|race| self.entry(race.span(), race.into_inner())).collect()
    }

    fn check_format(&self) -> Result<()> {
        let header: Header = toml_edit::de::from_str(self.text)
            .map_err(|error| self.merge_conflict().unwrap_or_else(|| self.toml_error(&error)))?;
        let Some(format) = header.format else {
            return Err(self.error(0, &format!("a snapshot starts with `format = {FORMAT}`")));
        };
        let problem = match *format.get_ref() {
            FORMAT => return Ok(()),
            0 => format!("there is no format 0; write `format = {FORMAT}`"),
            newer => {
                format!("format {newer} is newer than this version reads ({FORMAT}); update cargo-kcsan")
            }
        };
        Err(self.error(format.span().start, &problem))
    }

    fn entry(&self, span: Range<usize>, race: StoredRace) -> Result<Entry> {
        if !(1..=2).contains(&race.accesses.len()) {
            let problem = format!("a race has one or two accesses, not {}", race.accesses.len());
            return Err(self.error(span.start, &problem));
        }
        let to_site = |StoredSite { function, statement }| Site { function, statement };
        let sites: Vec<Site> = race.accesses.into_iter().map(to_site).collect();
        Ok(Entry {
            identity: Identity::new(race.kind, &sites),
            tests: race.tests.iter().map(TestName::trimmed).collect(),
            required: race.required,
        })
    }

    fn merge_conflict(&self) -> Option<Error> {
        const MARKERS: [&str; 4] = ["<<<<<<<", "|||||||", "=======", ">>>>>>>"];
        let is_marker = |line: &str| MARKERS.iter().any(|marker| line.trim_start().starts_with(marker));
        let line = self.text.lines().position(is_marker)? + 1;
        Some(anyhow!(
            "{}:{line}: unresolved merge conflict; keep the races of both sides",
            self.path.display()
        ))
    }

    fn toml_error(&self, error: &toml_edit::de::Error) -> Error {
        self.error(error.span().map_or(0, |span| span.start), error.message())
    }

    fn error(&self, offset: usize, problem: &str) -> Error {
        anyhow!("{}:{}: {problem}", self.path.display(), line_at(self.text, offset))
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::super::edit::Draft;
    use super::*;

    /// Never edit this file: it stands for those that users have committed.
    const FORMAT_1: &str = include_str!("format-1.toml");

    fn entries(text: impl AsRef<[u8]>) -> Result<Vec<Entry>> {
        parse(Path::new("s.toml"), text.as_ref()).map(|contents| contents.entries)
    }

    fn complaint(text: impl AsRef<[u8]>) -> String {
        entries(text).unwrap_err().to_string()
    }

    #[test]
    fn format_1_still_opens() {
        let summary = |entry: &Entry| (entry.identity.title(), entry.tests.len(), entry.required);
        assert_eq!(
            entries(FORMAT_1).unwrap().iter().map(summary).collect::<Vec<_>>(),
            [
                ("data-race in counter::Counter::add / counter::Counter::total".into(), 2, true),
                ("assert: race in counter::reset / counter::tick".into(), 1, false),
                ("data-race in fill_buffer".into(), 1, false),
            ]
        );
    }

    #[test]
    fn line_ends_a_byte_order_mark_and_stray_spaces_read_the_same() {
        for variant in [
            FORMAT_1.replace('\n', "\r\n"),
            format!("\u{feff}{FORMAT_1}"),
            FORMAT_1.replace('\n', " \t\n  "),
            FORMAT_1.replace("function = \"", "function = \" ").replace("\" }", " \" }"),
            FORMAT_1.trim_end().to_owned(),
        ] {
            assert_eq!(entries(variant).unwrap(), entries(FORMAT_1).unwrap());
        }
    }

    #[test]
    fn errors_give_the_file_and_line() {
        let race = "format = 1\n\n[[race]]\nkind = \"assert\"\n";
        for (text, expected) in [
            (format!("{race}<<<<<<< HEAD\n=======\n>>>>>>> b\n"), "s.toml:5: unresolved merge conflict"),
            ("# new\nformat = 2\n[[group]]\n".into(), "s.toml:2: format 2 is newer"),
            ("format = 0".into(), "s.toml:1: there is no format 0"),
            (String::new(), "s.toml:1: a snapshot starts with `format = 1`"),
            (format!("{race}requried = true\n"), "s.toml:5: unknown field `requried`"),
            (format!("{race}accesses = []\n"), "s.toml:3: a race has one or two accesses, not 0"),
            (" ".repeat(MAX_BYTES + 1), "s.toml: a snapshot may hold at most 16 MiB"),
        ] {
            let complaint = complaint(text);
            assert!(complaint.starts_with(expected), "{complaint}");
        }
        assert!(complaint(b"format = 1\n# caf\xe9").starts_with("s.toml:2: this is not UTF-8"));
    }

    fn awkward_text(rng: &mut StdRng) -> String {
        const PIECES: [&str; 14] = [
            "a",
            " ",
            "\"",
            "'",
            "'''",
            "\\",
            "\n",
            "\r\n",
            "\n=======",
            "#",
            "\u{1b}",
            "\0",
            "é",
            "[[race]]",
        ];
        let length = rng.random_range(0..6);
        (0..length).map(|_| *PIECES.choose(rng).unwrap()).collect()
    }

    #[test]
    fn whatever_is_written_reads_back() {
        for seed in 0..300 {
            let rng = &mut StdRng::seed_from_u64(seed);
            let sites: Vec<Site> = (0..rng.random_range(1..=2))
                .map(|_| Site { function: awkward_text(rng), statement: awkward_text(rng) })
                .collect();
            let test =
                TestName { name: awkward_text(rng), binary: rng.random_bool(0.5).then(|| awkward_text(rng)) };
            let identity = Identity::new(RaceKind::DataRace, &sites);
            let entry = Entry { identity, tests: [test.trimmed()].into(), required: false };
            let mut draft = Draft::of(None).unwrap();
            draft.insert(entry.clone());
            assert_eq!(entries(draft.text()).unwrap(), [entry], "seed {seed}");
        }
    }

    #[test]
    fn a_damaged_file_is_editable_or_refused_with_its_line() {
        for seed in 0..2000 {
            let rng = &mut StdRng::seed_from_u64(seed);
            let mut bytes = FORMAT_1.as_bytes().to_vec();
            let start = rng.random_range(0..bytes.len());
            let end = bytes.len().min(start + rng.random_range(0..40));
            let filling = if rng.random() { awkward_text(rng).into_bytes() } else { vec![rng.random()] };
            bytes.splice(start..end, filling);
            match parse(Path::new("s.toml"), &bytes) {
                Ok(contents) => {
                    let rewritten = Draft::of(Some(&contents)).unwrap().text();
                    assert_eq!(entries(rewritten).unwrap(), contents.entries, "seed {seed}");
                }
                Err(error) => {
                    let line: usize = error.to_string().split(':').nth(1).unwrap().parse().unwrap();
                    assert!((1..=bytes.split(|&byte| byte == b'\n').count()).contains(&line), "seed {seed}");
                }
            }
        }
    }
}
