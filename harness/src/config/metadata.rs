//! The `[workspace.metadata.kcsan]` and `[package.metadata.kcsan]` tables.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use kcsan_presets::suggestion;
use serde::{Deserialize, Serialize};
use toml_edit::{Document, Item, TableLike, Value};

use crate::config::filter::{Rule, RuleKind, read_suppressions};
use crate::config::near_miss;

const KEYS: [&str; 9] = [
    "preset",
    "duration",
    "uninstrumented-packages",
    "instrumented-packages",
    "uninstrumented-paths",
    "blacklist",
    "whitelist",
    "suppress",
    "suppressions-file",
];

/// A value, with the file and line that gave it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Placed {
    pub(crate) value: String,
    pub(crate) origin: String,
}

/// One table. Paths in it are relative to `directory`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Metadata {
    pub(crate) directory: PathBuf,
    pub(crate) preset: Option<Placed>,
    pub(crate) duration: Option<(Duration, Placed)>,
    /// Warnings of tables that were probably meant to be this one.
    pub(crate) near_misses: Vec<String>,
    pub(crate) options: Vec<(String, Placed)>,
    pub(crate) uninstrumented_packages: Vec<String>,
    pub(crate) instrumented_packages: Vec<String>,
    pub(crate) uninstrumented_paths: Vec<PathBuf>,
    pub(crate) rules: Vec<Rule>,
}

struct Manifest<'a> {
    path: &'a Path,
    text: &'a str,
}

impl Metadata {
    /// `section` is `workspace` or `package`.
    pub(crate) fn read(path: &Path, section: &str) -> Result<Self> {
        let text = fs_err::read_to_string(path)?;
        let document = Document::parse(&text).with_context(|| format!("cannot read {}", path.display()))?;
        let manifest = Manifest { path, text: &text };
        let mut metadata = Self { directory: path.parent().unwrap_or(path).into(), ..Self::default() };
        let warn = |table: String| {
            let section = if table.starts_with("workspace") || document.get("package").is_none() {
                "workspace"
            } else {
                "package"
            };
            format!("{}: `[{table}]` is not read; did you mean `[{section}.metadata.kcsan]`?", path.display())
        };
        metadata.near_misses = near_miss::tables(document.as_item()).into_iter().map(warn).collect();
        let Some(item) =
            [section, "metadata", "kcsan"].iter().try_fold(document.as_item(), |item, key| item.get(key))
        else {
            return Ok(metadata);
        };
        let table = item
            .as_table_like()
            .with_context(|| format!("{}: `kcsan` must be a table", manifest.origin(item.span())))?;
        for (key, item) in table.iter() {
            let origin = manifest.origin(table.key(key).and_then(toml_edit::Key::span));
            metadata.take(key, item, &origin).map_err(|error| anyhow!("{origin}: {error}"))?;
        }
        Ok(metadata)
    }

    /// The options, and the preset and the duration under their keys.
    pub(crate) fn settings(&self) -> impl Iterator<Item = (&str, &Placed)> {
        let options = self.options.iter().map(|(name, placed)| (name.trim_start_matches("CONFIG_"), placed));
        let duration = self.duration.iter().map(|(_, placed)| ("duration", placed));
        options.chain(self.preset.iter().map(|preset| ("preset", preset))).chain(duration)
    }

    pub(crate) fn has_whitelist(&self) -> bool {
        self.rules.iter().any(|rule| rule.kind == RuleKind::Whitelist)
    }

    fn take(&mut self, key: &str, item: &Item, origin: &str) -> Result<()> {
        let placed = |value| Placed { value, origin: origin.into() };
        match key {
            "preset" => self.preset = Some(placed(text(key, item.as_str())?)),
            "duration" => {
                let duration = duration(item)?;
                self.duration = Some((duration, placed(format!("{duration:?}"))));
            }
            "uninstrumented-packages" => self.uninstrumented_packages = texts(key, item)?,
            "instrumented-packages" => self.instrumented_packages = texts(key, item)?,
            "uninstrumented-paths" => {
                for path in texts(key, item)? {
                    let found = self.directory.join(&path).canonicalize();
                    self.uninstrumented_paths
                        .push(found.map_err(|error| anyhow!("cannot opt out `{path}`: {error}"))?);
                }
            }
            "blacklist" => self.rules.extend(rules(key, item, RuleKind::Blacklist, "function")?),
            "whitelist" => self.rules.extend(rules(key, item, RuleKind::Whitelist, "function")?),
            "suppress" => self.rules.extend(rules(key, item, RuleKind::Frame, "frame")?),
            "suppressions-file" => {
                self.rules.extend(read_suppressions(&self.directory.join(text(key, item.as_str())?))?)
            }
            _ if key.contains('_') && !KEYS.contains(&&*key.replace('_', "-")) => {
                let value = match item.as_value() {
                    Some(Value::String(text)) => text.value().trim().to_owned(),
                    Some(Value::Integer(number)) => number.value().to_string(),
                    Some(Value::Boolean(on)) => on.value().to_string(),
                    _ => bail!("`{key}` takes a boolean or a whole number"),
                };
                self.options.push((key.into(), placed(value)));
            }
            _ => bail!(
                "unknown key `{key}` (the keys are KCSAN_ options, {}){}",
                KEYS.join(", "),
                suggestion(key, KEYS)
            ),
        }
        Ok(())
    }
}

impl Manifest<'_> {
    fn origin(&self, span: Option<Range<usize>>) -> String {
        let line = self.text[..span.map_or(0, |span| span.start)].matches('\n').count() + 1;
        format!("{}:{line}", self.path.display())
    }
}

fn text(key: &str, value: Option<&str>) -> Result<String> {
    value
        .map(str::trim)
        .filter(|text| !text.is_empty())
        .map(str::to_owned)
        .with_context(|| format!("`{key}` needs text that is not empty"))
}

/// As on the command line, a bare number means seconds.
fn duration(item: &Item) -> Result<Duration> {
    let text = item.as_str().map(str::trim);
    let seconds =
        item.as_float().or(item.as_integer().map(|number| number as f64)).or_else(|| text?.parse().ok());
    let duration = seconds.map_or_else(
        || humantime::parse_duration(text?).ok(),
        |seconds| Duration::try_from_secs_f64(seconds).ok(),
    );
    duration
        .filter(|duration| !duration.is_zero())
        .context("`duration` takes a time longer than zero, such as \"500ms\" or \"2s\"")
}

fn texts(key: &str, item: &Item) -> Result<Vec<String>> {
    item.as_array()
        .with_context(|| format!("`{key}` takes a list"))?
        .iter()
        .map(|value| text(key, value.as_str()))
        .collect()
}

/// Each entry is a pattern, or a table of the pattern under `field` and a `reason`.
fn rules(key: &str, item: &Item, kind: RuleKind, field: &str) -> Result<Vec<Rule>> {
    let from_table = |table: &dyn TableLike| {
        let is_known = |(name, _): (&str, _)| name == field || name == "reason";
        ensure!(table.iter().all(is_known), "an entry of `{key}` has only `{field}` and `reason`");
        let reason = table.get("reason").map(|reason| text("reason", reason.as_str())).transpose()?;
        Ok(Rule { kind, pattern: text(field, table.get(field).and_then(Item::as_str))?, reason })
    };
    if let Some(tables) = item.as_array_of_tables() {
        return tables.iter().map(|table| from_table(table)).collect();
    }
    let from_value = |value: &Value| match value.as_inline_table() {
        Some(table) => from_table(table),
        None => Ok(Rule { kind, pattern: text(key, value.as_str())?, reason: None }),
    };
    item.as_array().with_context(|| format!("`{key}` takes a list"))?.iter().map(from_value).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(table: &str) -> Result<Metadata, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs_err::write(&file, format!("\u{feff}[package.metadata.kcsan]\r\n{table}")).unwrap();
        Metadata::read(file.path(), "package")
            .map_err(|error| error.to_string().replace(file.path().to_str().unwrap(), "m"))
    }

    #[test]
    fn entries_may_carry_a_reason() {
        let metadata =
            read("KCSAN_VERBOSE = true\nblacklist = ['a', { function = 'b', reason = 'c' }]").unwrap();
        let rules: Vec<_> =
            metadata.rules.iter().map(|rule| (&*rule.pattern, rule.reason.as_deref())).collect();
        assert_eq!(rules, [("a", None), ("b", Some("c"))]);
        assert!(metadata.options[0].1.origin.ends_with(":2"));
    }

    #[test]
    fn a_duration_has_a_unit_or_is_of_seconds() {
        for value in ["' 2s '", "'2000ms'", "'2'", "2", "2.0"] {
            assert_eq!(
                read(&format!("duration = {value}")).unwrap().duration.unwrap().0,
                Duration::from_secs(2)
            );
        }
        for value in ["'soon'", "0", "-1", "nan", "true"] {
            assert!(
                read(&format!("duration = {value}")).unwrap_err().starts_with("m:2: `duration` takes a time")
            );
        }
    }

    #[test]
    fn mistakes_are_refused_with_their_line() {
        assert!(read("\nblaklist = []").unwrap_err().ends_with("did you mean `blacklist`?"));
        assert_eq!(read("\nsuppress = 'a'").unwrap_err(), "m:3: `suppress` takes a list");
        assert!(
            read("uninstrumented-paths = ['absent']")
                .unwrap_err()
                .starts_with("m:2: cannot opt out `absent`")
        );
    }
}
