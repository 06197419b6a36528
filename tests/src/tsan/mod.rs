//! ThreadSanitizer at its best, as the peer of the measurements: std is instrumented, and fences count.

mod llvm;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{TARGET, cargo, project_path, succeed};
use llvm::Llvm;

/// The parts of the sysroot that touch a program's memory or synchronise it.
const INSTRUMENTED: [&str; 5] = ["liballoc-", "libcore-", "libhashbrown-", "libstd-", "libtest-"];
const FENCES: &str = include_str!("fences.rs");

pub struct ThreadSanitizer {
    rustflags: String,
}

impl ThreadSanitizer {
    /// Makes a sysroot under `target`, once for each toolchain. Stable Rust has no `-Zbuild-std`, so std is
    /// compiled again from the bitcode in its rlibs.
    pub fn prepare() -> Result<Self> {
        let version = succeed(Command::new("rustc").arg("--version"))?;
        let sysroot = project_path("target/tsan").join(version.replace(|c: char| !c.is_alphanumeric(), ""));
        let (source, object) = (sysroot.join("fences.rs"), sysroot.join("fences.o"));
        if !object.exists() || fs_err::read_to_string(&source)? != FENCES {
            make_sysroot(&sysroot)?;
            fs_err::write(&source, FENCES)?;
            let mut rustc = Command::new("rustc");
            rustc.args(["--edition=2024", "--crate-type=lib", "--emit=obj", "-O", "-Cpanic=abort", "-o"]);
            succeed(rustc.args([&object, &source]).env("RUSTC_BOOTSTRAP", "1"))?;
        }
        let symbols = succeed(Command::new("nm").arg(&object))?;
        let wrapped = symbols.split_whitespace().filter_map(|symbol| symbol.strip_prefix("__wrap_"));
        let flags = [
            "-Zsanitizer=thread".to_owned(),
            "-Cunsafe-allow-abi-mismatch=sanitizer".to_owned(),
            format!("--sysroot={}", sysroot.display()),
            format!("-Clink-arg={}", object.display()),
            format!("-Clink-arg=-Wl{}", wrapped.map(|hook| format!(",--wrap={hook}")).collect::<String>()),
        ];
        Ok(Self { rustflags: flags.join("\x1f") })
    }

    /// Cargo that instruments Rust, C and C++.
    pub fn cargo(&self, directory: &Path) -> Command {
        let mut cargo = cargo(directory);
        cargo
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_BUILD_TARGET", TARGET)
            .env("CARGO_ENCODED_RUSTFLAGS", &self.rustflags)
            .env("CARGO_ENCODED_RUSTDOCFLAGS", &self.rustflags)
            .env(format!("CFLAGS_{TARGET}"), "-fsanitize=thread")
            .env(format!("CXXFLAGS_{TARGET}"), "-fsanitize=thread")
            .env(OPTIONS.0, OPTIONS.1);
        cargo
    }
}

/// By default it sleeps for a second if a thread outlives `main`, which is no cost of its checks.
pub const OPTIONS: (&str, &str) = ("TSAN_OPTIONS", "atexit_sleep_ms=0");

/// Whether a run printed a report of a race, and not only of a leaked thread or the like.
pub fn reports_a_race(line: &str) -> bool {
    ["data race", "heap-use-after-free"]
        .iter()
        .any(|kind| line.contains(&format!("SUMMARY: ThreadSanitizer: {kind}")))
}

fn make_sysroot(sysroot: &Path) -> Result<()> {
    let toolchain = PathBuf::from(succeed(Command::new("rustc").arg("--print=sysroot"))?.trim_end());
    let llvm = Llvm::load(&toolchain)?;
    let [from, to] = [&toolchain, sysroot].map(|root| root.join("lib/rustlib").join(TARGET));
    if sysroot.exists() {
        fs_err::remove_dir_all(sysroot)?;
    }
    fs_err::create_dir_all(to.join("lib"))?;
    fs_err::os::unix::fs::symlink(from.join("bin"), to.join("bin"))?;
    for entry in fs_err::read_dir(from.join("lib"))? {
        let (library, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
        let (copy, name) = (to.join("lib").join(&name), name.to_string_lossy());
        if name.ends_with(".rlib") && INSTRUMENTED.iter().any(|prefix| name.starts_with(prefix)) {
            fs_err::copy(&library, &copy)?;
            instrument_rlib(&llvm, &copy, sysroot).with_context(|| format!("cannot instrument {name}"))?;
        } else {
            fs_err::os::unix::fs::symlink(library, copy)?;
        }
    }
    Ok(())
}

fn instrument_rlib(llvm: &Llvm, rlib: &Path, scratch: &Path) -> Result<()> {
    use object::{Object, ObjectSection};

    let archive = fs_err::read(rlib)?;
    for member in object::read::archive::ArchiveFile::parse(&*archive)?.members() {
        let member = member?;
        let name = str::from_utf8(member.name())?;
        if name.ends_with(".o") {
            let code = object::File::parse(member.data(&*archive)?)?;
            let bitcode = code.section_by_name(".llvmbc").context("it holds no bitcode")?.data()?;
            let replacement = scratch.join(name);
            llvm.instrument(bitcode, &replacement)?;
            succeed(Command::new("ar").arg("r").args([rlib, &replacement]))?;
            fs_err::remove_file(replacement)?;
        }
    }
    Ok(())
}
