//! A sysroot like the toolchain's, whose std has hooks. The pass makes it from the bitcode in std's own rlibs.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ar_archive_writer::{ArchiveKind, DEFAULT_OBJECT_READER, NewArchiveMember};
use kcsan_instrument::PASS;
use kcsan_instrument::pass_protocol::{self, Settings};
use object::read::archive::ArchiveFile;
use object::{Object, ObjectSection};

use super::linker::Linker;
use super::toolchain::{Toolchain, output_of};
use super::{cache, shared_std};
use crate::base::descriptor;
use crate::base::digest::digest;

/// These crates touch the user's memory, so their plain accesses get hooks. In the others only
/// synchronisation does.
const CHECKED: [&str; 4] = ["std", "core", "alloc", "hashbrown"];
/// These have no bitcode, and export only C names.
const SKIPPED: [&str; 2] = ["compiler_builtins", "profiler_builtins"];

/// The result is cached in `output` if the user's cache cannot be written.
pub(super) fn prepare(toolchain: &Toolchain, linker: &Linker, output: &Path) -> Result<PathBuf> {
    let target = toolchain.target.name();
    let printed = output_of(Command::new(&toolchain.rustc).args([
        "--print=sysroot",
        "--print=target-libdir",
        "--target",
        target,
    ]))?;
    let (theirs, libraries) =
        printed.trim_end().split_once('\n').context("rustc did not name its sysroot")?;
    let name = format!("std-{}", digest((PASS, &toolchain.description, libraries)));
    cache::shared(&name, output, |draft| {
        eprintln!("{:>12} std for Rust {} on {target}, once", "Instrumenting", toolchain.version);
        let ours = draft.join("lib/rustlib").join(target).join("lib");
        fs_err::create_dir_all(&ours)?;
        let rlibs = instrument_all(toolchain, Path::new(libraries), &ours)?;
        ensure!(rlibs >= CHECKED.len(), "{libraries} has no rlibs of std");
        link_the_rest(Path::new(libraries), &ours)?;
        if let Err(cause) = shared_std::replace(toolchain, linker, draft, &draft.with_file_name(&name)) {
            eprintln!(
                "warning: the shared std, which only a Rust `dylib` needs, is not instrumented: {cause:#}"
            );
        }
        // These folders hold the linker, std's sources and the host's std.
        for folder in [format!("lib/rustlib/{target}"), "lib/rustlib".into(), "lib".into()] {
            link_the_rest(&Path::new(theirs).join(&folder), &draft.join(&folder))?;
        }
        Ok(())
    })
}

fn link_the_rest(theirs: &Path, ours: &Path) -> Result<()> {
    for entry in theirs.read_dir().into_iter().flatten().flatten() {
        let link = ours.join(entry.file_name());
        if !link.exists() {
            symlink(entry.path(), &link).with_context(|| format!("cannot create {}", link.display()))?;
        }
    }
    Ok(())
}

/// Returns how many rlibs it wrote.
fn instrument_all(toolchain: &Toolchain, theirs: &Path, ours: &Path) -> Result<usize> {
    let scratch = tempfile::tempdir_in(ours)?;
    let pass = scratch.path().join("pass.so");
    fs_err::write(&pass, PASS)?;
    let files =
        fs_err::read_dir(theirs)?.flatten().map(|entry| entry.file_name().to_string_lossy().into_owned());
    let jobs = files.filter_map(|file| {
        let name = file.strip_prefix("lib")?.strip_suffix(".rlib")?.split('-').next()?;
        let job = Settings { checks_accesses: CHECKED.contains(&name), ..Settings::default() };
        (!SKIPPED.contains(&name)).then_some((file, job))
    });
    let compiler = &Compiler { toolchain, pass: &fs_err::File::open(pass)?, scratch: scratch.path() };
    std::thread::scope(|scope| {
        let spawn = |(file, job): (String, _)| {
            scope.spawn(move || compiler.rewrite(&theirs.join(&file), &ours.join(&file), job))
        };
        let threads: Vec<_> = jobs.map(spawn).collect();
        threads.into_iter().try_fold(0, |count, thread| thread.join().expect("no panic").map(|()| count + 1))
    })
}

struct Compiler<'a> {
    toolchain: &'a Toolchain,
    pass: &'a fs_err::File,
    scratch: &'a Path,
}

impl Compiler<'_> {
    fn rewrite(&self, theirs: &Path, ours: &Path, job: Settings) -> Result<()> {
        let (bytes, mut members) = (fs_err::read(theirs)?, Vec::new());
        for member in ArchiveFile::parse(&*bytes)?.members() {
            let member = member?;
            let (name, data) = (String::from_utf8_lossy(member.name()).into_owned(), member.data(&*bytes)?);
            let data =
                if name.ends_with(".rcgu.o") { self.compile(&name, data, job)? } else { data.to_vec() };
            members.push(NewArchiveMember::new(data, &DEFAULT_OBJECT_READER, name));
        }
        let mut archive = std::io::Cursor::new(Vec::new());
        ar_archive_writer::write_archive_to_stream(&mut archive, &members, ArchiveKind::Gnu, false, None)?;
        Ok(fs_err::write(ours, archive.into_inner())?)
    }

    fn compile(&self, name: &str, object: &[u8], job: Settings) -> Result<Vec<u8>> {
        let section = object::File::parse(object)?.section_by_name(".llvmbc").map(|section| section.data());
        let (bitcode, output) = (self.scratch.join(format!("{name}.bc")), self.scratch.join(name));
        fs_err::write(&bitcode, section.with_context(|| format!("{name} holds no bitcode"))??)?;
        // `LD_PRELOAD` cannot hold a path with a space.
        let preload = descriptor::path_of(self.pass);
        let mut rustc = Command::new(&self.toolchain.rustc);
        rustc.arg("-V").env("LD_PRELOAD", preload).env(pass_protocol::JOB, job.encode());
        output_of(rustc.env(pass_protocol::BITCODE, bitcode).env(pass_protocol::OBJECT, &output))?;
        std::fs::read(output).context("this rustc has no shared LLVM library for our pass to use")
    }
}
