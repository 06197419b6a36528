//! What the end-to-end tests and the measurements share.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use cargo_metadata::Message;

pub const TARGET: &str = "x86_64-unknown-linux-gnu";

/// A path from the repository's root.
pub fn project_path(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("").join(path)
}

pub fn cargo(directory: &Path) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(directory).stdin(Stdio::null());
    cargo
}

/// Cargo with ThreadSanitizer on, for Rust and C, over the prebuilt std. It needs `--target`.
pub fn cargo_with_tsan(directory: &Path) -> Command {
    let mut cargo = cargo(directory);
    cargo
        .env("RUSTC_BOOTSTRAP", "1")
        .env("RUSTFLAGS", "-Zsanitizer=thread -Cunsafe-allow-abi-mismatch=sanitizer")
        .env(format!("CFLAGS_{TARGET}"), "-fsanitize=thread");
    cargo
}

/// Runs a build that prints JSON messages, and returns the executable with this name.
pub fn built_executable(build: &mut Command, name: &str) -> Result<PathBuf> {
    let output = build.arg("--message-format=json-render-diagnostics").output()?;
    ensure!(output.status.success(), "{build:?} failed:\n{}", String::from_utf8_lossy(&output.stderr));
    let executable = |message| match message {
        Ok(Message::CompilerArtifact(built)) if built.target.name == name && !built.profile.test => {
            built.executable
        }
        _ => None,
    };
    let found = Message::parse_stream(&output.stdout[..]).find_map(executable);
    Ok(found.with_context(|| format!("{build:?} did not build {name}"))?.into())
}

/// Builds `cargo-kcsan` as `cargo install` would.
pub fn release_tool() -> Result<PathBuf> {
    built_executable(cargo(&project_path("")).args(["build", "--release", "--workspace"]), "cargo-kcsan")
}

/// Copies a directory, without its `target`.
pub fn copy_sources(from: &Path, to: &Path) -> Result<()> {
    fs_err::create_dir_all(to)?;
    for entry in fs_err::read_dir(from)? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        if !path.is_dir() {
            fs_err::copy(&path, to.join(name))?;
        } else if name != "target" {
            copy_sources(&path, &to.join(name))?;
        }
    }
    Ok(())
}

/// The output, and the seconds that it took.
pub fn timed(command: &mut Command) -> Result<(Output, f64)> {
    let start = Instant::now();
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    Ok((output, start.elapsed().as_secs_f64()))
}
