//! Compiles the shim and the pass, so that the library can drive a build from inside any program.

use std::env;
use std::path::PathBuf;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=shim\ncargo::rerun-if-changed=pass");
    let variable = |name| env::var_os(name).expect("cargo sets it");
    let compile = |name: &str, options: [&str; 3]| {
        let mut rustc = Command::new(variable("RUSTC"));
        rustc.args(options).args([&format!("--crate-name=kcsan_{name}"), "--edition=2024"]);
        rustc.args(["-Cpanic=abort", "-Cstrip=symbols", "--target"]).arg(variable("TARGET"));
        rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
        rustc.arg("-o").arg(PathBuf::from(variable("OUT_DIR")).join(name)).spawn().expect("rustc starts")
    };
    let shim = compile("shim", ["shim/main.rs", "--crate-type=bin", "-Copt-level=1"]);
    let pass = compile("pass", ["pass/lib.rs", "--crate-type=cdylib", "-Copt-level=2"]);
    let compiled = [shim, pass].map(|mut rustc| rustc.wait().is_ok_and(|status| status.success()));
    assert!(compiled == [true; 2], "the shim or the pass did not compile");
}
