//! Wraps the C and C++ compilers, and instruments what build scripts compile for the target.

mod clang;
mod command_line;
mod compiler;
mod marking;
mod real_compiler;

pub mod assembler;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs, io};

use self::command_line::{CommandLine, Product};
use self::compiler::Compiler;
use self::real_compiler::RealCompiler;
use crate::protocol::key;
use crate::shim::stripping;
use crate::shim::tools::{Tools, exec, hash};

/// `name` is the one that the shim was called by.
pub fn wrap(tools: &Tools, name: &str, arguments: &[OsString]) -> io::Result<ExitCode> {
    let (real, arguments) = RealCompiler::resolve(tools, name, arguments);
    let mut command = real.command()?;
    let line = CommandLine::read(arguments);
    let Some(output) = target_output(tools).filter(|_| line.has_inputs && !RealCompiler::is_nested()) else {
        command.args(arguments);
        return exec(command);
    };
    match Compiler::probe(tools, &real, &line)? {
        Some(compiler) => {
            note_build(tools, &output)?;
            add_arguments(&mut command, tools, &compiler, &line, arguments);
        }
        None => _ = command.args(arguments),
    }
    exec(command)
}

/// The output directory of the calling build script, if that one builds for the target.
fn target_output(tools: &Tools) -> Option<PathBuf> {
    let output = PathBuf::from(env::var_os("OUT_DIR")?);
    // rustc has `OUT_DIR` too, and links through `cc`.
    let is_build_script =
        env::var_os("CARGO_CFG_TARGET_ARCH").is_some() && env::var_os("CARGO_CRATE_NAME").is_none();
    let is_for_target = tools.settings.all(key::TARGET_OUTPUT).any(|target| output.starts_with(target));
    (is_build_script && is_for_target).then_some(output)
}

/// Lets the harness discard this output once the instrumentation has changed.
fn note_build(tools: &Tools, output: &Path) -> io::Result<()> {
    tools.settings.all(key::C_BUILDS).map(Path::new).try_for_each(|directory| {
        fs::create_dir_all(directory)?;
        fs::write(directory.join(hash(output)), output.as_os_str().as_bytes())
    })
}

fn add_arguments(
    command: &mut Command,
    tools: &Tools,
    compiler: &Compiler,
    line: &CommandLine,
    arguments: &[OsString],
) {
    let instruments = !line.sources.is_empty()
        && line.product != Product::Freestanding
        && !tools.opts_out_package()
        && !line.sources.iter().any(|source| is_opted_out(tools, source));
    let links = matches!(line.product, Product::Executable | Product::SharedLibrary);
    if instruments {
        compiler.add_sanitizer(command, line);
        // The prelude stays out of preprocessor output, which scripts parse.
        if line.product != Product::Text {
            compiler.add_prelude(command.arg("-g1"), &tools.directory.join("prelude.h"));
            assembler::intercept(command, tools, compiler);
        }
    }
    // Our options must go before a `--`.
    let (options, inputs) =
        arguments.split_at(arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len()));
    // In a static link, the runtime would intercept libc's calls to itself before thread-locals work.
    let is_static = |option: &OsStr| option == "-static" || option == "-static-pie";
    // Reports need source lines, and the harness needs GCC's record of its flags.
    let hides_source = |option: &OsStr| option == "-g0" || option == "-gno-record-gcc-switches";
    let mut filter = stripping::Filter::default();
    for option in options.iter().filter(|option| !(links && is_static(option) || hides_source(option))) {
        command.args(
            option.to_str().map_or(Some(option.clone()), |text| filter.for_compiler(text).map(Into::into)),
        );
    }
    if !line.sources.is_empty() {
        command.arg("-D__KCSAN__=1").arg("-idirafter").arg(tools.directory.join("include"));
    }
    if instruments {
        compiler.add_overrides(command, line);
    }
    command.args(inputs);
    if links {
        command.args(["-x", "none"]).args(tools.link_arguments(line.product == Product::SharedLibrary));
    }
}

fn is_opted_out(tools: &Tools, source: &Path) -> bool {
    source
        .canonicalize()
        .is_ok_and(|source| tools.settings.all(key::OPTED_OUT_PATH).any(|path| source.starts_with(path)))
}
