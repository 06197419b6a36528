//! Tells GCC from Clang, and knows the flags that each needs.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, io};

use super::clang;
use super::command_line::{CommandLine, Product};
use super::marking::{self, Processor};
use super::real_compiler::RealCompiler;
use crate::shim::tools::{Tools, cannot_run, hash};

const GCC_FLAGS: &[&str] = &[
    // GCC would expand `__builtin_memcmp` and its relatives, which C++ uses, with no hook.
    "-fno-optimize-strlen",
    // These two move a load out of the branch that guards it, before the hooks are added.
    "-fno-tree-loop-im",
    "-fno-hoist-adjacent-loads",
    "-Wno-tsan",
];
/// As builtins, these may be expanded with no hook, or into a comparison that reads too far. `strlen` stays a
/// builtin, since programs use it in constants.
const CALLED: &str = "
    memcpy memmove memset memcmp bcmp bcopy bzero mempcpy
    strcmp strncmp strcasecmp strncasecmp strcpy stpcpy strncpy stpncpy strcat strncat";
const OVERRIDES: &[&str] = &["-fno-omit-frame-pointer", "-fno-lto", "-U_FORTIFY_SOURCE"];
/// Marking needs the assembly, with the comments that tell a tail call from a jump within a function.
const CLANG_OVERRIDES: &[&str] = &["-fno-integrated-as", "-fverbose-asm"];
const GCC_OVERRIDES: &[&str] = &[
    "-dp",
    // Marking also needs each function in one piece, and any call free to use the scratch registers.
    "-fno-reorder-blocks-and-partition",
    "-fno-ipa-ra",
];
const FIRST_GCC_WITH_PARAMETERS: u32 = 11;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Gcc { major: u32 },
    Clang,
}

pub struct Compiler {
    pub family: Family,
    processor: &'static dyn Processor,
    /// The words that assemble its output.
    pub assembler: Vec<OsString>,
}

impl Compiler {
    /// Returns `None` if the compiler is not for the target. A script may use such a one for its own tools.
    pub fn probe(tools: &Tools, real: &RealCompiler, line: &CommandLine) -> io::Result<Option<Self>> {
        let ask = |question| ask(tools, real, &line.machine_options, question);
        let macros = ask(&["-dM", "-E", "-x", "c", "/dev/null"])?;
        let value = |name: &str| {
            macros
                .lines()
                .find_map(|line| line.strip_prefix("#define ")?.strip_prefix(name)?.strip_prefix(' '))
        };
        let architecture = env::var("CARGO_CFG_TARGET_ARCH").unwrap_or_default();
        let is_for_target = [&format!("__{architecture}__"), "__linux__", "__LP64__"]
            .iter()
            .all(|name| value(name).is_some());
        let Some(processor) = marking::processor_named(&architecture).filter(|_| is_for_target) else {
            return Ok(None);
        };
        if value("__clang__").is_some() {
            let words = [&real.0[..], &line.machine_options, &line.assembler_options].concat();
            return Ok(Some(Self { family: Family::Clang, processor, assembler: words }));
        }
        let Some(major) = value("__GNUC__").and_then(|major| major.parse().ok()) else { return Ok(None) };
        let assembler = vec![ask(&["-print-prog-name=as"])?.trim_end().into()];
        Ok(Some(Self { family: Family::Gcc { major }, processor, assembler }))
    }

    /// Adds the flags that go before the user's.
    pub fn add_sanitizer(&self, command: &mut Command, line: &CommandLine) {
        command.args(CALLED.split_ascii_whitespace().map(|name| format!("-fno-builtin-{name}")));
        let Family::Gcc { major } = self.family else {
            command.args(clang::SANITIZER_FLAGS);
            return;
        };
        // Given to the driver, the flag would link ThreadSanitizer's runtime.
        let links = matches!(line.product, Product::Executable | Product::SharedLibrary);
        command.arg(if links { "-Wp,-fsanitize=thread" } else { "-fsanitize=thread" }).args(GCC_FLAGS);
        if major >= FIRST_GCC_WITH_PARAMETERS {
            command
                .args(["--param=tsan-distinguish-volatile=1", "--param=builtin-string-cmp-inline-length=0"]);
            // `-Ofast` would let GCC store where the source does not.
            command.arg("-fno-allow-store-data-races");
            // The exit hook would prevent tail calls. Unoptimised code has none, and there the entry and exit
            // hooks show which functions are instrumented.
            command.args(line.is_optimised.then_some("--param=tsan-instrument-func-entry-exit=0"));
        }
    }

    pub fn add_prelude(&self, command: &mut Command, prelude: &Path) {
        // Clang's driver takes a precompiled header only from the first `-include` that it sees.
        let past_driver = (self.family == Family::Clang).then_some("-Xclang");
        command.args(past_driver).arg("-include").args(past_driver).arg(prelude);
    }

    /// Adds the flags that go after the user's, so that they win.
    pub fn add_overrides(&self, command: &mut Command, line: &CommandLine) {
        let is_clang = self.family == Family::Clang;
        let own = if is_clang { CLANG_OVERRIDES } else { GCC_OVERRIDES };
        let overrides = [OVERRIDES, own, self.processor.compiler_flags(is_clang)].concat();
        command.args(&overrides);
        if is_clang && line.is_optimised && line.assembles_only_sources {
            let options = line.code_options.iter().cloned().chain(overrides.into_iter().map(Into::into));
            clang::defer_optimisation(command, &Vec::from_iter(options));
        }
    }
}

/// Returns what the compiler prints, or nothing if it fails. The answer is cached with the tools.
fn ask(tools: &Tools, real: &RealCompiler, options: &[OsString], question: &[&str]) -> io::Result<String> {
    let name = hash((real, options, question, env::var_os("PATH")));
    let cache = tools.directory.join(format!("{name}.answer"));
    if let Ok(answer) = fs::read_to_string(&cache) {
        return Ok(answer);
    }
    let mut command = real.command()?;
    command.args(options).args(question).stdin(Stdio::null());
    let output = command.output().map_err(|error| cannot_run(&command, &error))?;
    if !output.status.success() {
        return Ok(String::new());
    }
    let draft = cache.with_extension(std::process::id().to_string());
    fs::write(&draft, &output.stdout)?;
    fs::rename(draft, cache)?;
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
