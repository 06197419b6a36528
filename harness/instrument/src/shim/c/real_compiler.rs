//! Finds the compiler that the shim was called in place of.

use std::env;
use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::process::Command;

use crate::protocol::{folder, role};
use crate::shim::tools::{Tools, command};

/// This is set for the shim's children. One shim may run another, as a launcher does, and only the first adds
/// flags.
const NESTED_VARIABLE: &str = "KCSAN_IN_COMPILER";

/// The words that run the real compiler.
#[derive(Hash)]
pub struct RealCompiler(pub Vec<OsString>);

impl RealCompiler {
    /// Also returns the compiler's own arguments.
    pub fn resolve<'a>(tools: &Tools, name: &str, arguments: &'a [OsString]) -> (Self, &'a [OsString]) {
        let mut words: Vec<OsString> = tools.settings.all(name).map(Into::into).collect();
        match arguments {
            [compiler, rest @ ..] if name.starts_with(role::LAUNCHER) => {
                words.push(compiler.clone());
                (Self(words), rest)
            }
            _ if words.is_empty() => (Self(vec![name.into()]), arguments),
            _ => (Self(words), arguments),
        }
    }

    pub fn is_nested() -> bool {
        env::var_os(NESTED_VARIABLE).is_some()
    }

    /// The command has no shim on its `PATH`, or a wrapper such as ccache would find us again.
    pub fn command(&self) -> io::Result<Command> {
        let mut command = command(self.0.iter().map(AsRef::as_ref))?;
        if let Some(path) = env::var_os("PATH") {
            let others =
                env::split_paths(&path).filter(|entry| !entry.ends_with(Path::new(folder::COMPILERS)));
            command.env("PATH", env::join_paths(others).map_err(io::Error::other)?);
        }
        command.env(NESTED_VARIABLE, "1");
        Ok(command)
    }
}
