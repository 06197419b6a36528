//! Links an instrumented shared std, for programs that depend on a Rust `dylib`.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use object::{Object, ObjectSection};

use super::linker::Linker;
use super::toolchain::{Toolchain, output_of};

/// The runtime takes a library named `libstd-*` to be uninstrumented.
const FILE: &str = "libkcsan_std.so";
/// rustc accepts the library as std only if it holds the original's metadata.
const METADATA: &str = ".section .rustc,\"\"\n.incbin \"metadata\"\n.section .note.GNU-stack,\"\"\n";

/// `sysroot` holds the instrumented rlibs and a link to the original shared std. It will be renamed
/// to `final_sysroot`.
pub(super) fn replace(
    toolchain: &Toolchain,
    linker: &Linker,
    sysroot: &Path,
    final_sysroot: &Path,
) -> Result<()> {
    let target = toolchain.target.name();
    let is_shared_std = |name: &str| name.starts_with("libstd-") && name.ends_with(".so");
    let mut files = fs_err::read_dir(sysroot.join("lib/rustlib").join(target).join("lib"))?.flatten();
    let Some(original) = files.find(|file| is_shared_std(&file.file_name().to_string_lossy())) else {
        return Ok(());
    };
    let (scratch, bytes) = (tempfile::tempdir_in(sysroot)?, fs_err::read(original.path())?);
    let library = object::File::parse(&*bytes)?;
    let metadata = library.section_by_name(".rustc").context("it has no metadata")?.data()?;
    for (name, contents) in [("metadata", metadata), ("metadata.s", METADATA.as_bytes()), ("all.rs", b"")] {
        fs_err::write(scratch.path().join(name), contents)?;
    }
    // A static library of an empty crate holds all of std, and the allocator's entry points.
    let mut rustc = Command::new(&toolchain.rustc);
    rustc.arg(scratch.path().join("all.rs")).args(["--crate-type=staticlib", "--target", target]);
    output_of(rustc.arg("--sysroot").arg(sysroot).arg("--out-dir").arg(scratch.path()))?;
    let mut link = linker.shared_library(scratch.path());
    link.args([
        "metadata.s",
        "-Wl,--whole-archive",
        "liball.a",
        "-Wl,--no-whole-archive",
        "-Wl,--gc-sections",
    ]);
    // A program loads the library by this full path, whatever `LD_LIBRARY_PATH` says.
    link.args(["-Xlinker", "-soname", "-Xlinker"]).arg(final_sysroot.join(FILE));
    output_of(link.args(["-lgcc_s", "-lm", "-o"]).arg(sysroot.join(FILE)))?;
    fs_err::remove_file(original.path())?;
    Ok(symlink(final_sysroot.join(FILE), original.path())?)
}
