//! Has rustc write out a crate's MIR, which unlike its code holds the functions that nothing calls.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use cargo_metadata::Artifact;
use kcsan_instrument::protocol::{Entries, REPLAY_EXTENSION, key};

use super::toolchain::output_of;

/// Returns the MIR as text, with the place of each statement. It is empty for what the shim did not compile.
/// With `without_tests`, a crate that was built for its unit tests is compiled without `cfg(test)`.
pub(crate) fn mir_of(artifact: &Artifact, without_tests: bool) -> Result<String> {
    let replay_of = |file: &Path| {
        let stem = file.file_stem()?.to_str()?;
        let names = [stem, stem.strip_prefix("lib").unwrap_or(stem)];
        names
            .into_iter()
            .map(|name| file.with_file_name(format!("{name}.{REPLAY_EXTENSION}")))
            .find(|path| path.is_file())
    };
    let Some(replay) = artifact.filenames.iter().find_map(|file| replay_of(file.as_ref())) else {
        return Ok(String::new());
    };
    let emitted = replay.with_extension("mir");
    let (mir, written_at) =
        (if without_tests { replay.with_extension("lib.mir") } else { emitted.clone() }, |path: &Path| {
            path.metadata().and_then(|file| file.modified()).ok()
        });
    if written_at(&mir) <= written_at(&replay) {
        let entries = Entries::from_bytes(&fs_err::read(&replay)?);
        let (mut words, variables) =
            (entries.all(key::ARGUMENT), entries.all(key::VARIABLE).collect::<Vec<_>>());
        let scratch = tempfile::tempdir_in(replay.parent().context("it is in a directory")?)?;
        let mut rustc = Command::new(words.next().context("a damaged record")?);
        let is_test_flag = |word: &&OsStr| without_tests && *word == "--test";
        rustc.args(words.filter(|word| !is_test_flag(word)));
        if without_tests {
            let kind = if artifact.target.is_proc_macro() { "proc-macro" } else { "lib" };
            rustc.args(["--crate-type", kind, "--cap-lints=allow"]);
        }
        rustc.args([
            "--emit=mir",
            "-Copt-level=0",
            "-Zmir-include-spans=on",
            "-Ztrim-diagnostic-paths=no",
            "--out-dir",
        ]);
        rustc
            .arg(scratch.path())
            .current_dir(entries.all(key::DIRECTORY).next().context("a damaged record")?);
        output_of(
            rustc.envs(variables.chunks_exact(2).map(|pair| (pair[0], pair[1]))).env("RUSTC_BOOTSTRAP", "1"),
        )?;
        fs_err::rename(scratch.path().join(emitted.file_name().context("it has a name")?), &mir)?;
    }
    Ok(fs_err::read_to_string(mir)?)
}
