//! Adds our flags to the C and C++ that build scripts compile for the target.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::{env, fs, io};

use crate::protocol::key;
use crate::{Tools, command, exec};

const SOURCE_EXTENSIONS: [&str; 6] = ["c", "cc", "cpp", "cxx", "c++", "C"];
const CLANG_FLAGS: &[&str] = &[
    "-fsanitize=thread",
    "-fno-sanitize-link-runtime",
    "-fno-sanitize-thread-func-entry-exit",
    "-Qunused-arguments",
    // The harness must know optimised code from the rest. GCC records its flags unasked.
    "-grecord-command-line",
    "-mllvm",
    "-tsan-compound-read-before-write=1",
    "-mllvm",
    "-tsan-distinguish-volatile=1",
    // It would load before a loop what the loop may never touch, and that load would get a hook.
    "-mllvm",
    "-disable-licm-promotion",
];
const GCC_FLAGS: &[&str] = &[
    // GCC would expand these three in place, with no hook. The prelude renames the calls to ours.
    "-fno-builtin-memcpy",
    "-fno-builtin-memmove",
    "-fno-builtin-memset",
    // These two move a load out of the branch that guards it, before the hooks are added.
    "-fno-tree-loop-im",
    "-fno-hoist-adjacent-loads",
    "-Wno-tsan",
];
/// These come last, so that they win.
const COMMON_FLAGS: &[&str] =
    &["-fno-omit-frame-pointer", "-fno-optimize-sibling-calls", "-fno-lto", "-U_FORTIFY_SOURCE"];

pub fn wrap(tools: &Tools, language: &str, arguments: &[OsString]) -> io::Result<ExitCode> {
    let mut compiler = command(tools.settings.all(language))?;
    let output = env::var_os("OUT_DIR").unwrap_or_default();
    if !tools.settings.all(key::TARGET_OUTPUT).any(|target| Path::new(&output).starts_with(target)) {
        compiler.args(arguments);
        return exec(compiler);
    }
    let has = |flags: &[&str]| arguments.iter().any(|argument| flags.iter().any(|flag| argument == flag));
    let sources: Vec<&Path> =
        arguments.iter().map(Path::new).filter(|path| has_extension(path, &SOURCE_EXTENSIONS)).collect();
    let has_objects = arguments.iter().any(|path| has_extension(Path::new(path), &["o", "a"]));
    let links = !has(&["-c", "-S", "-E", "-M", "-MM", "-fsyntax-only", "-r", "-nostdlib"])
        && (has_objects || !sources.is_empty());
    let instruments = !sources.is_empty()
        && !tools.opts_out_package()
        && !sources.iter().any(|source| is_opted_out(tools, source));
    if instruments {
        let level = arguments.iter().rfind(|argument| argument.as_bytes().starts_with(b"-O"));
        let optimised = level.is_some_and(|level| level != "-O0");
        add_sanitizer(&mut compiler, &predefined_macros(tools, language)?, links, optimised);
        compiler.arg("-g1").arg("-include").arg(tools.directory.join("prelude.h"));
    }
    // Before the arguments, which may hold a `--`.
    let (options, inputs) =
        arguments.split_at(arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len()));
    compiler.args(options);
    if !sources.is_empty() {
        compiler.arg("-D__KCSAN__=1").arg("-idirafter").arg(tools.directory.join("include"));
    }
    if instruments {
        compiler.args(COMMON_FLAGS);
    }
    compiler.args(inputs);
    if links {
        compiler.args(["-x", "none"]).args(tools.link_arguments(has(&["-shared"])));
    }
    exec(compiler)
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    !path.as_os_str().as_bytes().starts_with(b"-")
        && path.extension().is_some_and(|found| extensions.iter().any(|known| found == *known))
}

fn is_opted_out(tools: &Tools, source: &Path) -> bool {
    source
        .canonicalize()
        .is_ok_and(|source| tools.settings.all(key::OPTED_OUT_PATH).any(|path| source.starts_with(path)))
}

fn add_sanitizer(compiler: &mut Command, macros: &str, links: bool, optimised: bool) {
    if macros.contains("__clang__") {
        compiler.args(CLANG_FLAGS);
        return;
    }
    // Given to the driver, the flag would link ThreadSanitizer's runtime.
    compiler.arg(if links { "-Wp,-fsanitize=thread" } else { "-fsanitize=thread" }).args(GCC_FLAGS);
    let major = macros.lines().find_map(|line| line.strip_prefix("#define __GNUC__ ")?.parse::<u32>().ok());
    if major >= Some(11) {
        compiler.arg("--param=tsan-distinguish-volatile=1");
        // With nothing inlined, many functions have no other hook to show that they are instrumented.
        compiler.args(optimised.then_some("--param=tsan-instrument-func-entry-exit=0"));
    }
}

/// Asks the compiler once for each set of tools.
fn predefined_macros(tools: &Tools, language: &str) -> io::Result<String> {
    let cache = tools.directory.join(format!("{language}.macros"));
    if let Ok(macros) = fs::read_to_string(&cache) {
        return Ok(macros);
    }
    let probe = ["-dM", "-E", "-x", "c", "/dev/null"].map(OsStr::new);
    let mut compiler = command(tools.settings.all(language).chain(probe))?;
    let output = compiler.output().map_err(|error| crate::cannot_run(&compiler, &error))?;
    if output.status.success() {
        let draft = cache.with_extension(std::process::id().to_string());
        fs::write(&draft, &output.stdout)?;
        fs::rename(draft, cache)?;
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
