//! Has rustdoc compile the doctests and keep them, with the shim recording which it would run.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use kcsan_instrument::protocol::{self, Entries, key, role};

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
        source: Option<DoctestSource>,
    },
    /// The doctest is ignored, or only has to compile. It holds rustdoc's output if it failed.
    Settled(Status, Option<String>),
}

/// The program that rustdoc made of a doctest.
pub(crate) struct DoctestSource {
    /// This is the doctest's name, with its index within its item in place of its line.
    pub(crate) label: String,
    pub(crate) program: String,
    /// The file that holds the doctest.
    pub(crate) file: PathBuf,
    /// Adding this to a line of the program gives roughly the line in the file.
    pub(crate) offset: i64,
}

impl DoctestSource {
    fn read(executable: &Path, directory: &Path, label: String) -> Option<Self> {
        let origin =
            Entries::from_bytes(&std::fs::read(executable.with_extension(protocol::DOCTEST_ORIGIN)).ok()?);
        let mut origin = origin.all(key::ARGUMENT);
        Some(Self {
            label,
            program: std::fs::read_to_string(executable.with_extension(protocol::DOCTEST_SOURCE)).ok()?,
            file: directory.join(origin.next()?).canonicalize().ok()?,
            offset: origin.next()?.to_str()?.parse().ok()?,
        })
    }
}

impl Builder<'_> {
    /// Compiles into `directory`, and returns each doctest under its name.
    pub(crate) fn doctests(&self, rustdoc: &Program, directory: &Path) -> Result<Vec<(String, Doctest)>> {
        let records = tempfile::tempdir_in(directory)?;
        let mut command = Command::new(&rustdoc.launch.executable);
        let (own, for_libtest) = libtest::Arguments::split_from_rustdoc(&rustdoc.launch.arguments);
        command.args(without_json(own));
        command.args(for_libtest.to_report().map(|word| format!("--test-args={word}")));
        command.arg("-Zunstable-options").current_dir(&rustdoc.launch.directory);
        command
            .arg("--persist-doctests")
            .arg(directory)
            .arg("--test-builder-wrapper")
            .arg(self.tools.path(role::DOCTEST_RUSTC));
        // rustdoc loads the instrumented crates to find the doctests.
        command.arg("-Cunsafe-allow-abi-mismatch=sanitizer");
        // An older rustdoc does not merge doctests if it must show the output of each.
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
        // A macro can put several doctests on one line. Sorting makes every shard pair them with the same
        // executables.
        launches.sort_by(|a, b| a.executable.cmp(&b.executable));
        results.sort_by(|a, b| item_and_line(&a.0).cmp(&item_and_line(&b.0)));
        let (mut doctests, failures) = (Vec::new(), libtest::failures(&text));
        // Only our `RUSTC_BOOTSTRAP` makes a stable rustdoc check the codes of `compile_fail`.
        let checks_codes = ["nightly", "dev"].contains(&self.toolchain.version.pre.as_str())
            || rustdoc.launch.variables.get(OsStr::new("RUSTC_BOOTSTRAP")).is_some_and(|value| value == "1");
        let mut counts: HashMap<String, u32> = HashMap::new();
        for (name, status) in results {
            let item = item_and_line(&name).0;
            let label = match *counts.entry(item.into()).and_modify(|count| *count += 1).or_insert(1) {
                1 => item.to_owned(),
                count => format!("{item} #{count}"),
            };
            let output = failures.get(&*name).copied().unwrap_or(&text);
            let doctest = match launches.iter().position(|launch| is_built_from(launch, &name)) {
                Some(index) => Doctest::Runnable {
                    source: DoctestSource::read(
                        &launches[index].executable,
                        &rustdoc.launch.directory,
                        label,
                    ),
                    launch: launches.remove(index),
                    // The shim "ran" it with success, so a failure means that it should have panicked.
                    should_panic: status == Status::Failed,
                },
                None if !status.is_failure() => Doctest::Settled(status, None),
                None if !checks_codes && output.trim_end().rsplit('\n').next().is_some_and(lacks_codes) => {
                    Doctest::Settled(Status::Passed, None)
                }
                None => Doctest::Settled(status, Some(output.into())),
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

fn lacks_codes(last_line: &str) -> bool {
    last_line.starts_with("Some expected error codes were not found")
}

/// `src/lib.rs - parse (line 7)` has the item `src/lib.rs - parse`.
fn item_and_line(name: &str) -> (&str, Option<u32>) {
    let (item, line) = name.rsplit_once("(line ").unwrap_or((name, ""));
    (item.trim_end_matches([' ', '-']), line.trim_end_matches(')').parse().ok())
}

/// We and the user read rustdoc's output, so it must have its usual form.
fn without_json(arguments: Vec<&OsString>) -> impl Iterator<Item = &OsString> {
    const FLAGS: [&str; 2] = ["--error-format", "--json"];
    let mut is_value = false;
    arguments.into_iter().filter(move |argument| {
        let argument = argument.to_string_lossy();
        let was_value = std::mem::replace(&mut is_value, FLAGS.contains(&&*argument));
        !was_value && !FLAGS.contains(&argument.split('=').next().unwrap_or_default())
    })
}

/// `src/lib.rs - parse (line 7)` is kept in `src_lib_rs_7_0`.
fn is_built_from(launch: &Launch, name: &str) -> bool {
    let file =
        name.split(" - ").next().unwrap_or_default().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let line = name.rsplit("(line ").next().unwrap_or_default().trim_end_matches(')');
    let folder = launch.executable.parent().and_then(Path::file_name).unwrap_or_default();
    folder.to_string_lossy().starts_with(&format!("{file}_{line}_"))
}
