//! Makes Clang add its hooks before it optimises.
//!
//! Left to itself Clang optimises first, and hooks the loads that its optimiser has made up. So we have
//! its front end hand unoptimised IR to our assembler, which runs Clang twice more: to add the hooks, and
//! to optimise.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use crate::shim::tools::{command, filter};

pub const SANITIZER_FLAGS: &[&str] = &[
    "-fsanitize=thread",
    "-fno-sanitize-link-runtime",
    "-fno-sanitize-thread-func-entry-exit",
    "-Qunused-arguments",
    "-mllvm",
    "-tsan-compound-read-before-write=1",
    "-mllvm",
    "-tsan-distinguish-volatile=1",
];
/// `-g1` only selects the form of the directives. The IR holds the debug information.
const FROM_IR: [&str; 7] = ["-Qunused-arguments", "-g1", "-S", "-o", "-", "-x", "ir"];
/// Holds the options for the last step, each on a line.
const OPTIONS_VARIABLE: &str = "KCSAN_CLANG_OPTIONS";

/// Makes `command` leave its optimisation to [`compile`], which will use `options`.
pub fn defer_optimisation(command: &mut Command, options: &[OsString]) {
    command.args(["-Xclang", "-disable-llvm-passes", "-Xclang", "-emit-llvm"]);
    command.env(OPTIONS_VARIABLE, options.join(OsStr::new("\n")));
}

pub fn is_ir(text: &[u8]) -> bool {
    text.starts_with(b"; ModuleID")
}

/// Turns IR into assembly. `clang` holds the words that run the compiler.
pub fn compile(clang: &[&OsStr], ir: &[u8]) -> io::Result<Vec<u8>> {
    let step = |options: &[&OsStr], input: &[u8]| {
        let mut step = command(clang.iter().chain(options).copied())?;
        step.args(FROM_IR);
        let output = filter(step, input)?;
        io::stderr().write_all(&output.stderr)?;
        output.status.success().then_some(output.stdout).ok_or_else(|| io::Error::other("Clang failed"))
    };
    let hooking: Vec<&OsStr> = SANITIZER_FLAGS.iter().chain(&["-O0", "-emit-llvm"]).map(OsStr::new).collect();
    let hooked = step(&hooking, ir)?;
    let options = std::env::var_os(OPTIONS_VARIABLE).unwrap_or_default();
    let options: Vec<&OsStr> =
        options.as_bytes().split(|&byte| byte == b'\n').map(OsStr::from_bytes).collect();
    step(&options, &keep_hooks_apart(&hooked))
}

/// The optimiser would merge like calls in two branches, and they would lose their source lines.
fn keep_hooks_apart(ir: &[u8]) -> Vec<u8> {
    let with_attribute = |line: &[u8]| {
        let is_hook = line.starts_with(b"declare ") && line.windows(8).any(|part| part == b"@__tsan_");
        // A declaration from the source may end in a clause that no attribute can follow.
        let ends_in_attributes =
            line.rsplit(|&byte| byte == b' ').next().is_some_and(|word| word.starts_with(b"#"));
        [line, if is_hook && ends_in_attributes { b" nomerge\n" } else { b"\n" }].concat()
    };
    ir.split(|&byte| byte == b'\n').flat_map(with_attribute).collect()
}
