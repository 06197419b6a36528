//! Fails on an import circle between modules, and when a lower layer names a higher one.

mod imports;
mod rules;
mod source;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;

use crate::rules::Layers;
use crate::source::Crate;

/// A crate's directory, a module in it or else its root, and that module's layers from the bottom up.
const LAYERED: &[(&str, &str, Layers)] = &[
    (
        "harness/src",
        "hunt",
        &[
            "data",
            "services",
            "scheduler",
            "plan | first_run | judge | search | orderings",
            "pipeline",
            "suite",
        ],
    ),
    ("harness/src", "", &["base", "model", "config", "run", "build", "evidence", "verdict", "hunt", "api"]),
    (
        "runtime/src",
        "",
        &["wire platform data", "state", "report", "schedule", "detect", "dispatch", "hooks"],
    ),
];

fn main() -> Result<ExitCode> {
    std::env::set_current_dir(kcsan_tests::project_path(""))?;
    let roots = crate_roots(Path::new("."))?;
    let mut faults = Vec::new();
    for (directory, ..) in LAYERED {
        if !roots.iter().any(|root| root.parent() == Some(directory.as_ref())) {
            faults.push(format!("{directory} has layers, but holds no crate"));
        }
    }
    for root in &roots {
        let layered = LAYERED.iter().filter(|(directory, ..)| root.parent() == Some(directory.as_ref()));
        faults.extend(faults_of(root, layered.map(|&(_, module, layers)| (module, layers)))?);
    }
    faults.iter().for_each(|fault| eprintln!("error: {fault}"));
    println!("checked the imports of {} crates", roots.len());
    Ok(if faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// We look for files, since build scripts compile some crates that cargo does not know.
fn crate_roots(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut roots = Vec::new();
    for entry in fs_err::read_dir(directory)? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        if name == "lib.rs" || name == "main.rs" {
            roots.push(path.strip_prefix(".")?.to_owned());
        } else if path.is_dir() && ![".git", "target", "fixtures"].iter().any(|skipped| name == *skipped) {
            roots.extend(crate_roots(&path)?);
        }
    }
    roots.sort_unstable();
    Ok(roots)
}

fn faults_of(root: &Path, layers: impl Iterator<Item = (&'static str, Layers)>) -> Result<Vec<String>> {
    let source = Crate::read(root)?;
    let imports = imports::of(&source);
    let mut faults = rules::circles(&imports);
    faults.extend(layers.flat_map(|(module, layers)| rules::misplaced(&source, &imports, module, layers)));
    Ok(faults)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn faults(layers: Option<Layers>, files: &[(&str, &str)]) -> String {
        faults_in("", layers, files)
    }

    fn faults_in(module: &'static str, layers: Option<Layers>, files: &[(&str, &str)]) -> String {
        let directory = tempfile::tempdir().unwrap();
        for (name, text) in [("lib.rs", "")].iter().chain(files) {
            let path = directory.path().join(name);
            fs_err::create_dir_all(path.parent().unwrap()).unwrap();
            fs_err::write(path, text).unwrap();
        }
        let faults =
            faults_of(&directory.path().join("lib.rs"), layers.into_iter().map(|layers| (module, layers)))
                .unwrap();
        faults.join("\n").replace(&format!("{}/", directory.path().display()), "")
    }

    #[test]
    fn a_circle_is_found_however_it_is_spelled() {
        for back in [
            "use crate::a::A;",
            "use super::{a::{self as other}};",
            "use crate::a::*;",
            "fn f() { use crate::a::A; }",
            "fn f() -> crate::a::A {}",
            "fn f() { println!(\"{}\", (crate::a::A)) }",
            "macro_rules! m { () => { $crate::a::A } }",
            "mod inner { use super::super::a::A; }",
            "use crate::Renamed;",
        ] {
            let root = ("lib.rs", "pub use a::A as Renamed;");
            let found = faults(None, &[root, ("a.rs", "use crate::b::B; pub struct A;"), ("b.rs", back)]);
            assert!(found.contains("a.rs names crate::b::B") && found.contains("b.rs names"), "{back}");
        }
    }

    #[test]
    fn a_circle_may_pass_through_folders_or_a_parent() {
        let folders = [("a/x.rs", "use crate::b::B;"), ("a/y.rs", ""), ("b.rs", "use crate::a::y::Y;")];
        assert!(faults(None, &folders).contains("circle"));
        let parent = [("a/mod.rs", "fn help() { x::run() }"), ("a/x.rs", "use super::help;")];
        assert!(faults(None, &parent).contains("a/x.rs names super::help"));
    }

    #[test]
    fn re_exports_and_tests_make_no_circle() {
        let files = [
            ("a/mod.rs", "pub use self::{x::*, y::Y}; #[cfg(test)] mod tests;"),
            ("a/x.rs", "pub struct X; #[cfg(test)] mod tests { use crate::a::Y; }"),
            ("a/y.rs", "use crate::a::X; pub struct Y;"),
            ("a/tests.rs", "use crate::b::B;"),
            ("b.rs", "use crate::a::Y;"),
        ];
        assert_eq!(faults(None, &files), "");
    }

    #[test]
    fn a_layer_names_only_those_below() {
        let files = [("low/x.rs", "use crate::high::H;"), ("peer.rs", "use crate::low::x;"), ("high.rs", "")];
        assert_eq!(faults(Some(&["high", "low peer"]), &files), "");
        assert_eq!(
            faults(Some(&["low peer", "high"]), &files),
            "low/x.rs names crate::high::H, which is in a higher layer"
        );
        assert_eq!(faults(Some(&["high", "low"]), &files), "peer.rs is in no layer");
    }

    #[test]
    fn the_stages_of_a_module_do_not_name_each_other() {
        let files = [("m/a.rs", "use super::b::B;"), ("m/b.rs", ""), ("other.rs", "")];
        assert_eq!(faults_in("m", Some(&["a b"]), &files), "");
        assert_eq!(
            faults_in("m", Some(&["a | b"]), &files),
            "m/a.rs names super::b::B, which is another stage"
        );
    }
}
