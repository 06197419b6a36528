//! Adds our flags to the rustc calls that compile for the target.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::{env, fs};

use crate::protocol::{self, key};
use crate::tools::{Tools, cannot_run, command, exec};

/// The arguments as text, with `@file`s read.
struct Arguments(Vec<String>);

impl Arguments {
    fn read(given: &[OsString]) -> Self {
        let expand = |argument: &OsString| {
            let argument = argument.to_string_lossy().into_owned();
            let file = argument.strip_prefix('@').and_then(|path| fs::read_to_string(path).ok());
            file.map_or(vec![argument], |text| text.lines().map(str::to_owned).collect())
        };
        Self(given.iter().flat_map(expand).collect())
    }

    fn values<'a>(&'a self, flag: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().enumerate().filter_map(move |(index, argument)| match argument.strip_prefix(flag)? {
            "" => self.0.get(index + 1).map(String::as_str),
            joined if flag.starts_with("--") => joined.strip_prefix('='),
            joined => Some(joined),
        })
    }

    fn has(&self, flag: &str) -> bool {
        self.values(flag).next().is_some()
    }

    fn codegen_option(&self, name: &str) -> Option<&str> {
        self.values("-C").filter_map(|option| option.strip_prefix(name)?.strip_prefix('=')).last()
    }

    /// `Some(true)` for a shared library, `Some(false)` for an executable.
    fn links(&self) -> Option<bool> {
        let types: Vec<&str> = self.values("--crate-type").flat_map(|list| list.split(',')).collect();
        let executable =
            types.is_empty() || types.contains(&"bin") || self.0.iter().any(|flag| flag == "--test");
        let shared = types.iter().any(|kind| kind.ends_with("dylib"));
        (executable || shared).then_some(!executable)
    }
}

pub fn wrap(tools: &Tools, given: &[OsString], is_doctest: bool) -> io::Result<ExitCode> {
    let wrapper = tools.settings.all(key::RUSTC_WRAPPER).filter(|_| !is_doctest);
    let mut rustc = command(wrapper.chain(given.iter().map(AsRef::as_ref)))?;
    let arguments = Arguments::read(given);
    // Build scripts and proc macros come with no target, and probes with no `--json`.
    let is_for_target = is_doctest || (arguments.has("--target") && arguments.has("--json"));
    if !is_for_target {
        return exec(rustc);
    }
    rustc.env("RUSTC_BOOTSTRAP", "1").args(tools.settings.all(key::RUSTC_FLAG));
    if !tools.opts_out_package() {
        rustc.args(tools.settings.all(key::SANITIZER_FLAG));
    }
    if arguments.has("--check-cfg") {
        rustc.arg("--check-cfg=cfg(kcsan)");
    }
    // Less than this leaves inlined functions without their paths.
    if !matches!(arguments.codegen_option("debuginfo"), Some("2" | "full")) {
        rustc.arg("-Cdebuginfo=1");
    }
    if let Some(shared) = arguments.links() {
        for argument in tools.settings.all(key::LINK_RUST).chain(tools.link_arguments(shared)) {
            rustc.arg([OsStr::new("-Clink-arg="), argument].into_iter().collect::<OsString>());
        }
    }
    let status = rustc.status().map_err(|error| cannot_run(&rustc, &error))?;
    if status.success() && !is_doctest {
        note_dependencies(&arguments)?;
    }
    Ok(ExitCode::from(status.code().unwrap_or(101) as u8))
}

/// Cargo does not see the flags that a wrapper adds, so it is told what they depend on.
fn note_dependencies(arguments: &Arguments) -> io::Result<()> {
    let (Some(directory), Some(name)) =
        (arguments.values("--out-dir").next(), arguments.values("--crate-name").next())
    else {
        return Ok(());
    };
    let suffix = arguments.codegen_option("extra-filename").unwrap_or_default();
    let mut file = match fs::OpenOptions::new()
        .append(true)
        .open(Path::new(directory).join(format!("{name}{suffix}.d")))
    {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        opened => opened?,
    };
    let opt_out = protocol::opt_out_variable(&env::var("CARGO_PKG_NAME").unwrap_or_default());
    let link_stamp = arguments.links().map(|_| protocol::LINK_STAMP);
    for name in [protocol::COMPILE_STAMP, &opt_out].into_iter().chain(link_stamp) {
        let value = env::var(name).map(|value| format!("={value}")).unwrap_or_default();
        writeln!(file, "\n# env-dep:{name}{value}")?;
    }
    Ok(())
}
