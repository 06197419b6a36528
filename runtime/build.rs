//! Compiles this crate a second time, into the self-contained object that users' programs link, and
//! lists its sources for other targets.

use std::path::{Path, PathBuf};
use std::{env, fs};

use kcsan_abi::recipe;

fn main() {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rustc-check-cfg=cfg(kcsan_linked)");
    let directory = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let target = env::var("TARGET").expect("cargo sets TARGET");
    println!("cargo::rustc-env=KCSAN_OBJECT_TARGET={target}");
    let entry =
        |path| format!("({path:?}, include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/\", {path:?}))),\n");
    let entries: String = sources(Path::new("src")).into_iter().map(entry).collect();
    fs::write(directory.join("sources.rs"), format!("&[{entries}]")).expect("OUT_DIR is writable");
    if !recipe::TARGETS.contains(&target.as_str()) {
        // The tool still installs, and says in one sentence why it cannot run.
        return fs::write(directory.join(recipe::OBJECT_FILE), []).expect("OUT_DIR is writable");
    }
    let rustc = PathBuf::from(env::var_os("RUSTC").expect("cargo sets RUSTC"));
    let command = recipe::runtime(&rustc, &target, Path::new(""), &directory);
    let status = command.and_then(|mut command| command.status()).expect("rustc runs");
    assert!(status.success(), "the runtime did not compile");
}

fn sources(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = path.read_dir() else {
        return Vec::from_iter(path.extension().is_some_and(|kind| kind == "rs").then(|| path.into()));
    };
    let mut found: Vec<PathBuf> = entries.flatten().flat_map(|entry| sources(&entry.path())).collect();
    found.sort_unstable();
    found
}
