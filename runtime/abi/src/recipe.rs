//! The rustc commands that build the embedded parts. Build scripts run them, and so does the harness
//! when it needs the runtime for another target.

use std::path::Path;
use std::process::Command;
use std::{fs, io};

pub const TARGETS: [&str; 2] = ["x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"];
/// What rustc leaves in its `--out-dir`.
pub const OBJECT_FILE: &str = "kcsan_runtime.o";

const SOURCES: [(&str, &str); 3] = [
    ("lib.rs", include_str!("lib.rs")),
    ("order.rs", include_str!("order.rs")),
    ("wrapped.rs", include_str!("wrapped.rs")),
];

/// Link-time optimisation copies what the runtime needs of `core` into its object. The object then fits
/// a program from any toolchain, whatever that program's `lto` and `panic` settings.
#[rustfmt::skip]
const ARGUMENTS: &[&str] = &[
    "--crate-name=kcsan_runtime", "--crate-type=staticlib", "--cfg=kcsan_linked",
    // rustc optimises across crates only when it also makes the library.
    "--emit=obj,link",
    "-Copt-level=3", "-Clto=fat", "-Ccodegen-units=1", "-Cpanic=abort",
    "-Cforce-frame-pointers=yes", "-Cforce-unwind-tables=yes",
    // One text section, so that two labels bound all of the runtime's code.
    "-Zfunction-sections=no", "-Cllvm-args=-profile-guided-section-prefix=false",
    "-Zmerge-functions=disabled",
    // A closure that stays a call keeps all that it captures in memory, which doubles the cost of a hook.
    "-Cllvm-args=-inlinehint-threshold=1500", "-Cllvm-args=-inline-cold-callsite-threshold=150",
];

/// Compiles this crate into `directory`. Returns a rustc command for a crate that depends on it.
pub fn with_abi(rustc: &Path, target: &str, directory: &Path) -> io::Result<Command> {
    let command = || {
        let mut command = Command::new(rustc);
        command.args(["--edition=2024", "--cfg=kcsan_embedded", "--target", target]);
        command.arg("--out-dir").arg(directory);
        command
    };
    SOURCES.iter().try_for_each(|(name, text)| fs::write(directory.join(name), text))?;
    let library = ["--crate-name=kcsan_abi", "--crate-type=rlib", "-O"];
    let output = command().arg(directory.join("lib.rs")).args(library).output()?;
    if !output.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&output.stderr)));
    }
    let mut dependent = command();
    dependent.arg("--extern=kcsan_abi").arg("-L").arg(directory);
    Ok(dependent)
}

/// The command that compiles the runtime's package, at `package`, to [`OBJECT_FILE`] in `directory`.
pub fn runtime(rustc: &Path, target: &str, package: &Path, directory: &Path) -> io::Result<Command> {
    let mut command = with_abi(rustc, target, directory)?;
    command.arg(package.join("src/lib.rs")).args(ARGUMENTS).env("RUSTC_BOOTSTRAP", "1");
    // Outlined atomics would be runtime code that lies outside those two labels.
    command.args(target.starts_with("aarch64").then_some("-Ctarget-feature=-outline-atomics"));
    Ok(command)
}
