//! Has rustdoc compile the doctests and keep them, with the shim recording which it would run.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use super::protocol::{self, role};
use super::{Builder, Program};
use crate::base::interrupt;
use crate::model::Status;
use crate::run::{Launch, libtest};

/// From this Rust on, rustdoc can be told not to merge doctests into one program.
const UNMERGED_SINCE_MINOR: u64 = 94;

pub(crate) enum Doctest {
    Runnable {
        launch: Launch,
        should_panic: bool,
    },
    /// Ignored, or judged by compiling alone. With rustdoc's output if it failed.
    Settled(Status, Option<String>),
}

impl Builder<'_> {
    /// Compiles into `directory`, and returns each doctest under its name.
    pub(crate) fn doctests(&self, rustdoc: &Program, directory: &Path) -> Result<Vec<(String, Doctest)>> {
        let records = tempfile::tempdir_in(directory)?;
        let mut command = Command::new(&rustdoc.launch.executable);
        let (own, for_libtest) = libtest::Arguments::split_from_rustdoc(&rustdoc.launch.arguments);
        command.args(own.into_iter().filter(|argument| !asks_for_json(argument)));
        command.args(for_libtest.to_report().map(|word| format!("--test-args={word}")));
        command.arg("-Zunstable-options").current_dir(&rustdoc.launch.directory);
        command
            .arg("--persist-doctests")
            .arg(directory)
            .arg("--test-builder-wrapper")
            .arg(self.tools.path(role::DOCTEST_RUSTC));
        // It reads the instrumented crates itself, to find the doctests.
        command.arg("-Cunsafe-allow-abi-mismatch=sanitizer");
        // An older rustdoc keeps them apart if it must show the output of each.
        let can_be_told = self.toolchain.version.minor >= UNMERGED_SINCE_MINOR;
        command.arg(if can_be_told { "--merge-doctests=no" } else { "--test-args=--show-output" });
        command
            .env_clear()
            .envs(&rustdoc.launch.variables)
            .envs(self.variables.iter().map(|(name, value)| (name, value)));
        command.env("RUSTC_BOOTSTRAP", "1").env(protocol::RECORD_VARIABLE, records.path());
        let child =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot run rustdoc")?;
        let _forwarded = interrupt::forward_to(child.id());
        let output = child.wait_with_output()?;
        let text = String::from_utf8_lossy(&output.stdout);
        let mut results = libtest::results(&text);
        if results.is_empty() && !output.status.success() {
            bail!("rustdoc failed on {}:\n{text}", rustdoc.id);
        }
        let mut launches: Vec<Launch> =
            self.read_records(records.path())?.into_iter().map(|(launch, _)| launch).collect();
        for launch in &mut launches {
            launch.variables = rustdoc.launch.variables.clone();
        }
        // A macro can make several doctests of one line. Every shard must pair those alike.
        launches.sort_by(|a, b| a.executable.cmp(&b.executable));
        results.sort_by(|a, b| a.0.cmp(&b.0));
        let (mut doctests, failures) = (Vec::new(), libtest::failures(&text));
        for (name, status) in results {
            let doctest = match launches.iter().position(|launch| is_built_from(launch, &name)) {
                // The shim "ran" it with success, so a failure means that it should have panicked.
                Some(index) => Doctest::Runnable {
                    launch: launches.remove(index),
                    should_panic: status == Status::Failed,
                },
                None => {
                    let output = || failures.get(&*name).copied().unwrap_or(&text).to_owned();
                    Doctest::Settled(status, status.is_failure().then(output))
                }
            };
            doctests.push((name, doctest));
        }
        ensure!(
            launches.is_empty(),
            "rustdoc built doctests of {} that it did not name:\n{text}",
            rustdoc.id
        );
        Ok(doctests)
    }
}

/// We read rustdoc's output, so it must have its usual form.
fn asks_for_json(argument: &OsString) -> bool {
    ["--error-format=", "--json="].iter().any(|flag| argument.to_string_lossy().starts_with(flag))
}

/// `src/lib.rs - parse (line 7)` is kept in `src_lib_rs_7_0`.
fn is_built_from(launch: &Launch, name: &str) -> bool {
    let file =
        name.split(" - ").next().unwrap_or_default().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let line = name.rsplit("(line ").next().unwrap_or_default().trim_end_matches(')');
    let folder = launch.executable.parent().and_then(Path::file_name).unwrap_or_default();
    folder.to_string_lossy().starts_with(&format!("{file}_{line}_"))
}
