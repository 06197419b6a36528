//! Compiles this crate a second time, into the self-contained object that users' programs link.
//!
//! Link-time optimisation folds what it needs of `core` into the object, so it fits a program from
//! any toolchain, whatever that program's own `lto` and `panic` settings.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

const SUPPORTED_TARGET: &str = "x86_64-unknown-linux-gnu";

fn main() {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rustc-check-cfg=cfg(kcsan_linked)");
    let directory = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    if env::var("TARGET").as_deref() != Ok(SUPPORTED_TARGET) {
        // The tool still installs, and says in one sentence why it cannot run.
        return fs::write(directory.join("kcsan_runtime.o"), []).expect("OUT_DIR is writable");
    }
    let status = Command::new(env::var_os("RUSTC").expect("cargo sets RUSTC"))
        .args(["src/lib.rs", "--crate-name=kcsan_runtime", "--crate-type=staticlib", "--edition=2024"])
        .args(["--target", SUPPORTED_TARGET, "--cfg=kcsan_linked"])
        // rustc optimises across crates only when it also makes the library.
        .arg("--emit=obj,link")
        .args(["-Copt-level=3", "-Clto=fat", "-Ccodegen-units=1", "-Cpanic=abort"])
        .args(["-Cforce-frame-pointers=yes", "-Cforce-unwind-tables=yes"])
        // One text section, so that two labels bound all of the runtime's code.
        .args(["-Zfunction-sections=no", "-Cllvm-args=-profile-guided-section-prefix=false"])
        .arg("-Zmerge-functions=disabled")
        .env("RUSTC_BOOTSTRAP", "1")
        .arg("--out-dir")
        .arg(&directory)
        .status()
        .expect("rustc starts");
    assert!(status.success(), "the runtime did not compile");
}
