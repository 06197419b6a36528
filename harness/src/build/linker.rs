//! The C compiler by which rustc links for the target.

use std::path::{Path, PathBuf};
use std::process::Command;

/// These tell a compiler that serves many targets which one is meant, and where its tools are.
const SELECTORS: [&str; 5] = ["--target=", "--sysroot=", "--gcc-toolchain=", "-fuse-ld=", "-B"];

pub(super) struct Linker {
    program: PathBuf,
    arguments: Vec<String>,
}

impl Linker {
    /// A linker in the flags wins over the `configured` one.
    pub(super) fn new(configured: Option<PathBuf>, rustflags: &[String]) -> Self {
        let mut linker = Self { program: configured.unwrap_or_else(|| "cc".into()), arguments: Vec::new() };
        for flag in rustflags {
            let option = ["-C", "--codegen="].iter().find_map(|start| flag.strip_prefix(start));
            match option.unwrap_or(flag).split_once('=') {
                // The linker will run in another directory.
                Some(("linker", path)) if path.contains('/') => {
                    linker.program = std::path::absolute(path).unwrap_or_else(|_| path.into());
                }
                Some(("linker", name)) => linker.program = name.into(),
                Some(("link-arg", word)) => linker.arguments.push(word.into()),
                Some(("link-args", words)) => linker.arguments.extend(words.split(' ').map(Into::into)),
                _ => {}
            }
        }
        linker
            .arguments
            .retain(|word| SELECTORS.iter().any(|start| word.starts_with(start) && word != start));
        linker
    }

    /// Starts the command that links a shared library in `directory`, with libc's functions wrapped.
    pub(super) fn shared_library(&self, directory: &Path) -> Command {
        let mut link = Command::new(&self.program);
        link.current_dir(directory).args(&self.arguments).arg(wrap_argument());
        link.args(["-shared", "-Wl,-z,now", "-pthread", "-ldl"]);
        link
    }
}

/// The argument that sends calls of libc through the runtime.
pub(super) fn wrap_argument() -> String {
    kcsan_abi::WRAPPED.iter().fold("-Wl".to_owned(), |argument, symbol| format!("{argument},--wrap={symbol}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_flags_that_choose_the_tools_are_kept() {
        let flags = ["-C", "linker=clang", "-Clink-arg=--target=arm", "-Clink-args=-Tmy.ld --sysroot=/a"];
        let linker = Linker::new(Some("gcc".into()), &flags.map(String::from));
        assert_eq!(linker.program, PathBuf::from("clang"));
        assert_eq!(linker.arguments, ["--target=arm", "--sysroot=/a"]);
    }
}
