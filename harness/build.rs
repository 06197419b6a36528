//! Compiles the shim, so that the library can drive a build from inside any program.

use std::env;
use std::path::PathBuf;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=shim");
    let variable = |name| env::var_os(name).expect("cargo sets it");
    let shim = PathBuf::from(variable("OUT_DIR")).join("shim");
    let status = Command::new(variable("RUSTC"))
        .args(["shim/main.rs", "--crate-name=kcsan_shim", "--edition=2024", "-Copt-level=1"])
        .args(["-Cpanic=abort", "-Cstrip=symbols", "--target"])
        .arg(variable("TARGET"))
        .arg("-o")
        .arg(shim)
        .status()
        .expect("rustc starts");
    assert!(status.success(), "the shim did not compile");
}
