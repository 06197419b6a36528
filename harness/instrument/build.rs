//! Compiles this crate twice more, as the shim and as the pass, for the library to embed.

use std::env;
use std::path::PathBuf;

fn main() {
    println!("cargo::rerun-if-changed=src");
    let variable = |name| env::var(name).expect("cargo sets it");
    let [rustc, directory] = ["RUSTC", "OUT_DIR"].map(|name| PathBuf::from(variable(name)));
    let commands = [("shim", "bin", 1), ("pass", "cdylib", 2)].map(|(name, kind, level)| {
        let mut command =
            kcsan_abi::recipe::with_abi(&rustc, &variable("TARGET"), &directory).expect("rustc runs");
        command.args(["src/lib.rs", "-Cpanic=abort", "-Cstrip=symbols", "-Adead_code"]);
        command.args([format!("--crate-name={name}"), format!("--cfg=kcsan_{name}")]);
        command.args([format!("--crate-type={kind}"), format!("-Copt-level={level}")]);
        command.arg(format!("--emit=link={}", directory.join(name).display()));
        command.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
        command
    });
    let children = commands.map(|mut command| command.spawn().expect("rustc starts"));
    let compiled = children.map(|mut child| child.wait().is_ok_and(|status| status.success()));
    assert!(compiled == [true; 2], "the shim or the pass did not compile");
}
