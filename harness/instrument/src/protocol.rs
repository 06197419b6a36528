//! What the harness and the shim tell each other.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

pub const SETTINGS_FILE: &str = "settings";
/// This file beside a crate's output holds the rustc call that built it, without the output options.
pub const REPLAY_EXTENSION: &str = "kcsan-replay";
/// Names the directory in which the shim records invocations.
pub const RECORD_VARIABLE: &str = "KCSAN_RECORD";
/// Cargo rebuilds a crate when a variable in its dependency file changes. These two stand for the
/// flags of every crate, and for the runtime in those that are linked.
pub const COMPILE_STAMP: &str = "KCSAN_COMPILE_STAMP";
pub const LINK_STAMP: &str = "KCSAN_LINK_STAMP";

/// Two files lie beside a doctest's executable. One holds its program, and the other its file and line.
pub const DOCTEST_SOURCE: &str = "doctest";
pub const DOCTEST_ORIGIN: &str = "origin";

/// This variable is set for a package that is left uninstrumented.
pub fn opt_out_variable(package: &str) -> String {
    format!("KCSAN_OPT_OUT_{}", package.replace('-', "_"))
}

/// The shim takes its role from its file name. Under any other name it wraps a C compiler, and the name is
/// the key of that compiler's command in the settings.
pub mod role {
    pub const RUSTC: &str = "kcsan-rustc";
    pub const DOCTEST_RUSTC: &str = "kcsan-doctest-rustc";
    pub const RUSTDOC: &str = "kcsan-rustdoc";
    pub const RUNNER: &str = "kcsan-runner";
    pub const ASSEMBLER: &str = "as";
    /// Under a name with this prefix, the shim takes the compiler from its first argument.
    pub const LAUNCHER: &str = "kcsan-launcher";
}

/// These folders lie in the directory of the tools.
pub mod folder {
    /// Comes first on `PATH`, and holds the shim under the name of each C compiler.
    pub const COMPILERS: &str = "kcsan-compilers";
    pub const ASSEMBLER: &str = "kcsan-assembler";
    pub const ALL: [&str; 2] = [COMPILERS, ASSEMBLER];
}

pub mod key {
    pub const RUSTC_WRAPPER: &str = "rustc-wrapper";
    pub const RUSTDOC: &str = "rustdoc";
    /// Every target crate gets the first flags. An instrumented one also gets the second.
    pub const RUSTC_FLAG: &str = "rustc-flag";
    pub const SANITIZER_FLAG: &str = "sanitizer-flag";
    pub const LINK_EXECUTABLE: &str = "link-executable";
    pub const LINK_SHARED: &str = "link-shared";
    pub const PASS: &str = "pass";
    /// This is the sysroot with the instrumented std, if there is one.
    pub const SYSROOT: &str = "sysroot";
    /// Build scripts whose output lies under this directory compile for the target.
    pub const TARGET_OUTPUT: &str = "target-output";
    /// The directory in which the shim notes each build script that has compiled C.
    pub const C_BUILDS: &str = "c-builds";
    pub const OPTED_OUT_PATH: &str = "opted-out-path";

    pub const ROLE: &str = "role";
    pub const DIRECTORY: &str = "directory";
    pub const ARGUMENT: &str = "argument";
    /// Names and values alternate under this key.
    pub const VARIABLE: &str = "variable";
}

/// Keys with any number of values, stored with a zero byte after each key and each value.
#[derive(Default)]
pub struct Entries(Vec<[OsString; 2]>);

impl Entries {
    pub fn extend(&mut self, key: &str, values: impl IntoIterator<Item = impl Into<OsString>>) {
        self.0.extend(values.into_iter().map(|value| [key.into(), value.into()]));
    }

    pub fn all<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a OsStr> {
        self.0.iter().filter(move |entry| entry[0] == key).map(|entry| entry[1].as_os_str())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flatten().flat_map(|word| word.as_bytes().iter().copied().chain([0])).collect()
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut words = bytes.split(|&byte| byte == 0).map(|word| OsStr::from_bytes(word).to_owned());
        Self(std::iter::from_fn(|| Some([words.next()?, words.next()?])).collect())
    }
}
