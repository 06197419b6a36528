//! What the end-to-end tests and the measurements share.

pub mod cost;
pub mod tsan;

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use escargot::CommandMessages;
use escargot::format::Message;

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

/// Runs a build, and returns the executable with this name.
pub fn built_executable(mut build: Command, arguments: &[&str], name: &str) -> Result<PathBuf> {
    // Escargot reads standard error only at the end, so progress must not fill that pipe.
    build.args(arguments).args(["--message-format=json", "--quiet"]);
    let (description, mut errors, mut found) = (format!("{build:?}"), String::new(), None);
    for message in CommandMessages::with_command(build)? {
        match message.with_context(|| format!("{description} failed:\n{errors}"))?.decode()? {
            Message::CompilerMessage(said) => errors.extend(said.message.rendered),
            Message::CompilerArtifact(built) if built.target.name == name && !built.profile.test => {
                found = built.executable.map(PathBuf::from).or(found);
            }
            _ => {}
        }
    }
    found.with_context(|| format!("{description} did not build {name}"))
}

/// Builds `cargo-kcsan` as `cargo install` would.
pub fn release_tool() -> Result<PathBuf> {
    built_executable(cargo(&project_path("")), &["build", "--release", "--workspace"], "cargo-kcsan")
}

/// The `cargo-kcsan` that the user named, or else a release build.
pub fn chosen_tool(named: Option<PathBuf>) -> Result<PathBuf> {
    named.map_or_else(release_tool, |path| Ok(fs_err::canonicalize(path)?))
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

/// The standard output of a command that must succeed.
pub fn succeed(command: &mut Command) -> Result<String> {
    let (output, _) = timed(command)?;
    ensure!(output.status.success(), "{command:?} failed:\n{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
