//! How the runtime becomes an object. The build script follows it, and so does the harness for another target.
//!
//! Link-time optimisation folds what it needs of `core` into the object, so it fits a program from
//! any toolchain, whatever that program's own `lto` and `panic` settings.

pub const TARGETS: [&str; 2] = ["x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"];
pub const ROOT_FILE: &str = "src/lib.rs";
/// What rustc leaves in its `--out-dir`.
pub const OBJECT_FILE: &str = "kcsan_runtime.o";

#[rustfmt::skip]
const ARGUMENTS: &[&str] = &[
    "--crate-name=kcsan_runtime", "--crate-type=staticlib", "--edition=2024",
    "--cfg=kcsan_linked",
    // rustc optimises across crates only when it also makes the library.
    "--emit=obj,link",
    "-Copt-level=3", "-Clto=fat", "-Ccodegen-units=1", "-Cpanic=abort",
    "-Cforce-frame-pointers=yes", "-Cforce-unwind-tables=yes",
    // One text section, so that two labels bound all of the runtime's code.
    "-Zfunction-sections=no", "-Cllvm-args=-profile-guided-section-prefix=false",
    "-Zmerge-functions=disabled",
];

/// For a rustc that has `RUSTC_BOOTSTRAP` set.
pub fn arguments(target: &str) -> impl Iterator<Item = &str> {
    // Outlined atomics would be code of ours outside those labels.
    let features = target.starts_with("aarch64").then_some("-Ctarget-feature=-outline-atomics");
    ARGUMENTS.iter().copied().chain(["--target", target]).chain(features)
}
