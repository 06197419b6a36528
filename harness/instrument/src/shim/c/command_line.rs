//! Reads from a compiler's arguments what it is asked to make, and from what.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

const SOURCE_EXTENSIONS: [&str; 10] = ["c", "cc", "cp", "cpp", "cxx", "c++", "C", "CPP", "i", "ii"];
const HEADER_EXTENSIONS: [&str; 4] = ["h", "hh", "hpp", "hxx"];
const TEXT_ONLY: [&str; 4] = ["-E", "-M", "-MM", "-fsyntax-only"];
/// Options whose value may be the next argument.
const WITH_VALUE: &str = "
    -o -MF -MT -MQ -MJ -I -L -D -U -B -T -u -z -e -include -include-pch -imacros -isystem -idirafter -iquote
    -isysroot -iprefix --sysroot --param -mllvm -Xlinker -Xassembler -Xpreprocessor -Xclang -dumpbase -dumpdir";
/// A response file may name itself.
const DEEPEST_RESPONSE_FILE: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Product {
    /// Preprocessed source, dependencies or only diagnostics.
    Text,
    /// An object file, assembly or a precompiled header.
    Object,
    Executable,
    SharedLibrary,
    /// An executable with no libc, and so no runtime.
    Freestanding,
}

pub struct CommandLine {
    pub product: Product,
    pub has_inputs: bool,
    /// The inputs that are C or C++.
    pub sources: Vec<PathBuf>,
    /// The options that choose the processor and its ABI.
    pub machine_options: Vec<OsString>,
    /// The options that Clang needs in order to assemble its own output.
    pub assembler_options: Vec<OsString>,
    /// The options that shape the generated code.
    pub code_options: Vec<OsString>,
    pub is_optimised: bool,
    /// Each input that the compiler translates is C or C++, and goes straight to the assembler.
    pub assembles_only_sources: bool,
}

impl CommandLine {
    pub fn read(arguments: &[OsString]) -> Self {
        let mut line = Self {
            product: Product::Executable,
            has_inputs: false,
            sources: Vec::new(),
            machine_options: Vec::new(),
            assembler_options: Vec::new(),
            code_options: Vec::new(),
            is_optimised: false,
            assembles_only_sources: true,
        };
        let (mut flags, mut language, mut has_header) = (Vec::new(), String::from("none"), false);
        let mut words = expand(arguments.to_vec(), DEEPEST_RESPONSE_FILE).into_iter();
        while let Some(word) = words.next() {
            let starts = |start: &str| word.as_bytes().starts_with(start.as_bytes());
            if starts("-O") || starts("-gdwarf") || (starts("-f") && !starts("-fsanitize")) {
                line.code_options.push(word.clone());
            }
            match word.to_string_lossy().as_ref() {
                "-x" => language = words.next().unwrap_or_default().to_string_lossy().into(),
                "-target" => line.machine_options.extend([word.clone()].into_iter().chain(words.next())),
                "-m16" | "-m32" | "-mx32" | "-m64" => line.machine_options.push(word.clone()),
                option if WITH_VALUE.split_ascii_whitespace().any(|known| known == option) => {
                    _ = words.next()
                }
                option if option.starts_with("--target=") => line.machine_options.push(word.clone()),
                option if option.starts_with("-x") => language = option[2..].into(),
                option if option.starts_with("-O") => line.is_optimised = option != "-O0",
                option
                    if option.starts_with("-m")
                        || option.starts_with("-Wa,")
                        || option.ends_with("-integrated-as") =>
                {
                    line.assembler_options.push(word.clone());
                }
                option if option.starts_with('-') && option != "-" => flags.push(option.to_owned()),
                _ => {
                    let extension = Path::new(&word).extension().unwrap_or_default();
                    let is_one_of =
                        |known: &[&str]| language == "none" && known.iter().any(|&e| extension == e);
                    let is_header = language.ends_with("-header") || is_one_of(&HEADER_EXTENSIONS);
                    if is_header || language.starts_with('c') || is_one_of(&SOURCE_EXTENSIONS) {
                        line.sources.push(word.clone().into());
                    } else if language != "none" || is_one_of(&["S", "sx", "ll", "bc"]) {
                        line.assembles_only_sources = false;
                    }
                    (line.has_inputs, has_header) = (true, has_header || is_header);
                }
            }
        }
        let has = |names: &[&str]| flags.iter().any(|flag| names.contains(&flag.as_str()));
        let keeps_steps = flags.iter().any(|flag| flag.trim_start_matches('-').starts_with("save-temps"));
        line.assembles_only_sources &= !(has_header
            || keeps_steps
            || has(&TEXT_ONLY)
            || has(&["-S", "-emit-llvm", "--precompile", "--analyze"]));
        if has(&TEXT_ONLY) {
            line.product = Product::Text;
        } else if has(&["-c", "-S", "-r", "-Wl,-r"]) || has_header {
            line.product = Product::Object;
        } else if has(&["-shared", "--shared"]) {
            line.product = Product::SharedLibrary;
        } else if has(&["-nostdlib", "-nostartfiles"]) {
            line.product = Product::Freestanding;
        }
        line
    }
}

/// Puts the words of each `@file` in its place.
fn expand(words: Vec<OsString>, depth: usize) -> Vec<OsString> {
    let expand_one = |word: OsString| {
        let path = word.as_bytes().strip_prefix(b"@").filter(|_| depth > 0);
        match path.and_then(|path| fs::read(std::ffi::OsStr::from_bytes(path)).ok()) {
            Some(text) => expand(split_response_file(&text), depth - 1),
            None => vec![word],
        }
    };
    words.into_iter().flat_map(expand_one).collect()
}

/// This follows GCC: both kinds of quote group words, and a backslash escapes anything.
fn split_response_file(text: &[u8]) -> Vec<OsString> {
    let (mut words, mut word, mut quote) = (Vec::new(), Vec::new(), None);
    let mut bytes = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => word.extend(bytes.next()),
            _ if quote == Some(byte) => quote = None,
            b'"' | b'\'' if quote.is_none() => quote = Some(byte),
            _ if quote.is_none() && byte.is_ascii_whitespace() => words.push(std::mem::take(&mut word)),
            _ => word.push(byte),
        }
    }
    words.into_iter().chain([word]).filter(|word| !word.is_empty()).map(OsString::from_vec).collect()
}
