//! Wraps the assembler that a compiler runs, and marks the assembly on its way there.
//!
//! The compiler still reads its own command line, so every form of it works. One that never calls
//! us leaves an unmarked object, which the runtime recognises.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::{Command, ExitCode};
use std::{env, fs};

use super::compiler::{Compiler, Family};
use super::{clang, marking};
use crate::protocol::folder;
use crate::shim::tools::{Tools, command, exec, filter};

/// This variable holds the compiler's family and then the real assembler's command, one word to a line.
const ASSEMBLER_VARIABLE: &str = "KCSAN_ASSEMBLER";
const CLANG: &str = "clang";
/// The GNU assembler's options whose value is the next argument.
const WITH_VALUE: [&str; 7] = ["-o", "-I", "--defsym", "-defsym", "--MD", "-MD", "--debug-prefix-map"];

/// Makes the compiler that `command` runs call us.
pub(super) fn intercept(command: &mut Command, tools: &Tools, compiler: &Compiler) {
    let family = OsStr::new(if compiler.family == Family::Clang { CLANG } else { "gcc" });
    let lines: Vec<&[u8]> = [family]
        .into_iter()
        .chain(compiler.assembler.iter().map(AsRef::as_ref))
        .map(OsStr::as_bytes)
        .collect();
    command.env(ASSEMBLER_VARIABLE, OsString::from_vec(lines.join(&b'\n')));
    command.arg("-B").arg(tools.directory.join(folder::ASSEMBLER).join(""));
}

/// `arguments` are those of the GNU assembler.
pub fn wrap(arguments: &[OsString]) -> io::Result<ExitCode> {
    let setting = env::var_os(ASSEMBLER_VARIABLE).unwrap_or_else(|| "gcc\nas".into());
    let mut words = setting.as_bytes().split(|&byte| byte == b'\n').map(OsStr::from_bytes);
    let is_clang = words.next().is_some_and(|family| family == CLANG);
    let assembler = |options: &[OsString]| {
        let mut assembler = command(words.clone())?;
        if is_clang {
            // Inline assembly that is written for Clang's own assembler must still go through it.
            assembler.args(["-Qunused-arguments", "-c", "-x", "assembler"]);
            assembler.args(options.windows(2).filter(|pair| pair[0] == "-o" || pair[0] == "-I").flatten());
            assembler.args(options.iter().filter(|option| option.as_bytes().starts_with(b"-gdwarf-")));
        } else {
            assembler.args(options);
        }
        io::Result::Ok(assembler)
    };
    let (options, mut input) = split_input(arguments);
    let options = &options[..];
    let mut text = Vec::new();
    match input.as_ref().map(fs::read) {
        None => _ = io::stdin().read_to_end(&mut text)?,
        Some(read) => text = read.unwrap_or_default(),
    }
    if is_clang && clang::is_ir(&text) {
        (text, input) = (clang::compile(&Vec::from_iter(words.clone()), &text)?, None);
    }
    let marked = marking::processor_named(&env::var("CARGO_CFG_TARGET_ARCH").unwrap_or_default())
        .and_then(|processor| marking::mark(&text, processor));
    let attempt = marked.map(|marked| filter(assembler(options)?, &marked)).transpose()?;
    let output = match (attempt.filter(|output| output.status.success()), input) {
        (Some(output), _) => output,
        (None, None) => filter(assembler(options)?, &text)?,
        (None, Some(input)) => {
            let mut assembler = assembler(options)?;
            assembler.arg(input);
            return exec(assembler);
        }
    };
    io::stdout().write_all(&output.stdout)?;
    io::stderr().write_all(&output.stderr)?;
    Ok(if output.status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Separates the input file from the options. `None` stands for standard input.
fn split_input(arguments: &[OsString]) -> (Vec<OsString>, Option<OsString>) {
    let is_value =
        |index: usize| index > 0 && WITH_VALUE.iter().any(|option| arguments[index - 1] == *option);
    let is_input = |&index: &usize| {
        !is_value(index) && (arguments[index] == "-" || !arguments[index].as_bytes().starts_with(b"-"))
    };
    let mut options = arguments.to_vec();
    let input = (0..arguments.len()).rfind(is_input).map(|index| options.remove(index));
    (options, input.filter(|input| input != "-"))
}
