//! Finds what was meant for us in a manifest, and would otherwise be passed over in silence.

use std::collections::HashSet;
use std::path::Path;

use kcsan_presets::suggestion;
use toml_edit::{DocumentMut, Item};

const OURS: [&str; 2] = ["package.metadata.kcsan", "workspace.metadata.kcsan"];

/// Cargo's registries treat `-` and `_` as the same.
pub(super) fn canonical(package: &str) -> String {
    package.replace('_', "-")
}

/// Returns the dotted names of the tables that look like misspellings of ours.
pub(super) fn tables(manifest: &Item) -> Vec<String> {
    let mut found = Vec::new();
    search(manifest, "", &mut found);
    found
}

fn search(item: &Item, path: &str, found: &mut Vec<String>) {
    for (key, item) in item.as_table_like().into_iter().flat_map(|table| table.iter()) {
        let path = if path.is_empty() { key.to_owned() } else { format!("{path}.{key}") };
        let name: String = key.to_lowercase().chars().filter(char::is_ascii_alphanumeric).collect();
        let name = name.strip_prefix("cargo").unwrap_or(&name);
        let is_near = |word: &str| name.len() + 1 >= word.len() && !suggestion(name, [word]).is_empty();
        // Elsewhere the name is that of a dependency or a profile, or belongs to another tool.
        let may_hold_ours = ["package", "workspace", "metadata"].into_iter().any(is_near)
            || ["meta", "tool", ""].contains(&name);
        if item.is_table_like() && (is_near("kcsan") || name.contains("kcsan")) && !OURS.contains(&&*path) {
            found.push(path);
        } else if may_hold_ours {
            search(item, &path, found);
        }
    }
}

/// The packages in the workspace's lock file, which has those of every platform and feature.
pub(super) fn locked_packages(root: &Path) -> HashSet<String> {
    let lock = std::fs::read_to_string(root.join("Cargo.lock"))
        .ok()
        .and_then(|text| text.parse::<DocumentMut>().ok());
    let packages = lock.as_ref().and_then(|lock| lock.get("package")?.as_array_of_tables());
    packages
        .into_iter()
        .flatten()
        .filter_map(|package| package.get("name")?.as_str())
        .map(canonical)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(table: &str) -> Vec<String> {
        tables(format!("[{table}]\npreset = 'strict'").parse::<DocumentMut>().unwrap().as_item())
    }

    #[test]
    fn a_table_that_is_nearly_ours_is_named() {
        for table in [
            "package.metadata.cargo-kcsan",
            "package.metadata.cargo.kcsan",
            "workspace.metadata.KCSAN",
            "package.metadata.kscan",
            "package.metdata.kcsan",
            "package.kcsan",
            "metadata.kcsan",
            "kcsan",
        ] {
            assert_eq!(found(table), [table]);
        }
    }

    #[test]
    fn other_uses_of_the_name_are_left_alone() {
        for table in [
            "package.metadata.kcsan",
            "dependencies.kcsan",
            "workspace.dependencies.kcsan",
            "profile.kcsan",
            "package.metadata.k",
            "package.metadata.other.kcsan",
        ] {
            assert_eq!(found(table), [""; 0]);
        }
    }
}
