//! Changes a snapshot's text and leaves the user's comments and layout alone.

use std::collections::BTreeSet;

use anyhow::Result;
use toml_edit::{Array, ArrayOfTables, DocumentMut, InlineTable, Item, Table, Value};

use super::read::{Contents, Entry, FORMAT};
use super::test_name::TestName;
use crate::model::{RaceKind, Site};

const HEADING: &str = "\
# Known races, recorded by `cargo kcsan test --bless`. They do not fail a run.
# Add `required = true` to a race that must keep showing. Comments are kept.
";

pub(super) struct Draft {
    /// The document without its races.
    document: DocumentMut,
    races: Vec<(Entry, Table)>,
}

impl Draft {
    pub fn of(contents: Option<&Contents>) -> Result<Self> {
        let Some(contents) = contents else {
            return Ok(Self {
                document: format!("{HEADING}format = {FORMAT}\n").parse()?,
                races: Vec::new(),
            });
        };
        let mut document: DocumentMut = contents.text.parse()?;
        let tables = document.remove("race").and_then(|races| races.into_array_of_tables().ok());
        let races: Vec<_> = contents.entries.iter().cloned().zip(tables.unwrap_or_default()).collect();
        // Serde also takes an array for a struct. Editing such a file would lose its races.
        anyhow::ensure!(races.len() == contents.entries.len(), "each race must be a `[[race]]` table");
        Ok(Self { document, races })
    }

    /// Inserts it in sorted position, so that two branches seldom add at the same place.
    pub fn insert(&mut self, entry: Entry) {
        let mut table = Table::new();
        let kind = match entry.identity.kind {
            RaceKind::DataRace => "data-race",
            RaceKind::Assert => "assert",
        };
        table.insert("kind", kind.into());
        append(&mut table, "accesses", entry.identity.sites.iter().map(site_row));
        append(&mut table, "tests", entry.tests.iter().map(test_row));
        let index = self.races.partition_point(|(other, _)| other.identity < entry.identity);
        self.races.insert(index, (entry, table));
    }

    /// Lists the tests that `tests_of` gives for each race, beside those it has.
    pub fn add_tests<'a>(&mut self, tests_of: impl Fn(&Entry) -> Option<&'a BTreeSet<TestName>>) {
        for (entry, table) in &mut self.races {
            if let Some(tests) = tests_of(entry).filter(|tests| !tests.is_subset(&entry.tests)) {
                append(table, "tests", tests.difference(&entry.tests).map(test_row));
                entry.tests.extend(tests.iter().cloned());
            }
        }
    }

    pub fn remove(&mut self, is_stale: impl Fn(&Entry) -> bool) {
        self.races.retain(|(entry, _)| !is_stale(entry));
    }

    pub fn text(mut self) -> String {
        let tables: ArrayOfTables = self.races.into_iter().map(|(_, table)| table).collect();
        self.document.insert("race", Item::ArrayOfTables(tables));
        self.document.to_string()
    }
}

fn site_row(site: &Site) -> InlineTable {
    let statement = (!site.statement.is_empty()).then_some(("statement", &site.statement));
    [("function", &site.function)].into_iter().chain(statement).collect()
}

fn test_row(test: &TestName) -> InlineTable {
    [("name", &test.name)].into_iter().chain(test.binary.as_ref().map(|binary| ("binary", binary))).collect()
}

/// Adds rows to the list under `key`, one a line.
fn append(table: &mut Table, key: &str, rows: impl Iterator<Item = InlineTable>) {
    match table.entry(key).or_insert(Array::new().into()) {
        Item::ArrayOfTables(tables) => tables.extend(rows.map(InlineTable::into_table)),
        Item::Value(Value::Array(array)) => {
            for row in rows {
                // A comment after the last row stays on that row's line.
                let comment = array.trailing().as_str().unwrap_or_default().trim_end();
                let prefix = format!("{comment}\n    ");
                array.push_formatted(Value::from(row).decorated(prefix, ""));
                array.set_trailing("\n");
                array.set_trailing_comma(true);
            }
        }
        _ => unreachable!("the reader takes only a list for `{key}`"),
    }
}
