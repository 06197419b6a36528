//! Adds our flags to the rustc calls that compile for the target.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs};

use super::stripping;
use super::tools::{Tools, cannot_run, command, exec};
use crate::pass_protocol::{self, Settings};
use crate::protocol::{self, Entries, key};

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

    fn is_optimised(&self) -> bool {
        self.codegen_option("opt-level").map_or(self.0.iter().any(|flag| flag == "-O"), |level| level != "0")
    }

    fn crate_types(&self) -> Vec<&str> {
        self.values("--crate-type").flat_map(|list| list.split(',')).collect()
    }

    /// Returns `Some(true)` for a shared library, and `Some(false)` for an executable.
    fn links(&self) -> Option<bool> {
        let types = self.crate_types();
        let executable =
            types.is_empty() || types.contains(&"bin") || self.0.iter().any(|flag| flag == "--test");
        let shared = types.iter().any(|kind| kind.ends_with("dylib"));
        (executable || shared).then_some(!executable)
    }
}

pub fn wrap(tools: &Tools, given: &[OsString], is_doctest: bool) -> io::Result<ExitCode> {
    let arguments = Arguments::read(given);
    // Cargo passes no `--target` for build scripts and proc macros, and no `--json` for its probes.
    let is_for_target = is_doctest
        || (arguments.has("--json")
            && (arguments.has("--target") || is_native_proc_macro_test(tools, &arguments)));
    // sccache does not know of the pass, and would return code that was built without it.
    let is_cache = |wrapper: &OsStr| Path::new(wrapper).file_stem().is_some_and(|name| name == "sccache");
    let wrapper = tools
        .settings
        .all(key::RUSTC_WRAPPER)
        .filter(|wrapper| !(is_doctest || is_for_target && is_cache(wrapper)));
    if !is_for_target {
        return exec(command(wrapper.chain(given.iter().map(AsRef::as_ref)))?);
    }
    let mut filter = stripping::Filter::default();
    let kept: Vec<String> = arguments.0.iter().map(|argument| filter.for_rustc(argument)).collect();
    // The arguments stay as given if they can, since an `@file` may be too long for a command line.
    let passed: Vec<OsString> =
        if kept == arguments.0 { given.into() } else { kept.iter().map(Into::into).collect() };
    let mut rustc = command(wrapper.chain(passed.iter().map(AsRef::as_ref)))?;
    rustc.env("RUSTC_BOOTSTRAP", "1").args(tools.settings.all(key::RUSTC_FLAG));
    if !tools.opts_out_package() {
        rustc.args(tools.settings.all(key::SANITIZER_FLAG));
    }
    // rustc does not know of the pass, and would reuse code that it had cached for another or for none.
    // A change of this flag, which matches no path, makes it drop the cache.
    if let Some(stamp) =
        env::var(protocol::COMPILE_STAMP).ok().filter(|_| arguments.codegen_option("incremental").is_some())
    {
        rustc.arg(format!("--remap-path-prefix=/kcsan-{stamp}=/kcsan"));
    }
    // The pass inlines std's wrappers into unoptimised code, which rustc would put in other modules.
    if !arguments.is_optimised() && !tools.opts_out_package() {
        rustc.arg("-Ccodegen-units=1");
    }
    if arguments.has("--check-cfg") {
        rustc.arg("--check-cfg=cfg(kcsan)");
    }
    // With less debug information, inlined functions lack their module paths.
    if !matches!(arguments.codegen_option("debuginfo"), Some("2" | "full")) {
        rustc.arg("-Cdebuginfo=1");
    }
    if let Some(shared) = arguments.links() {
        // The first argument is the runtime. It goes before the libraries, since libgcc defines
        // `__wrap_pthread_create` too.
        for (index, argument) in tools.link_arguments(shared).enumerate() {
            let flag = if index == 0 { "-Zpre-link-arg=" } else { "-Clink-arg=" };
            rustc.arg([OsStr::new(flag), argument].into_iter().collect::<OsString>());
        }
    }
    let _pass = preload_pass(tools, &arguments, &mut rustc)?;
    let status = rustc.status().map_err(|error| cannot_run(&rustc, &error))?;
    if let Some(stem) = output_stem(&arguments).filter(|_| status.success() && !is_doctest) {
        note_replay(tools, &arguments, &stem)?;
        note_dependencies(&arguments, &stem)?;
    }
    Ok(ExitCode::from(status.code().unwrap_or(101) as u8))
}

/// Cargo builds a proc macro's unit tests for the host. Our runtime fits them if that is the target too.
fn is_native_proc_macro_test(tools: &Tools, arguments: &Arguments) -> bool {
    let is_native = |output: &OsStr| {
        Path::new(output)
            .file_name()
            .is_some_and(|name| name.to_string_lossy().starts_with(env::consts::ARCH))
    };
    arguments.0.iter().any(|flag| flag == "--test")
        && arguments.values("--extern").any(|name| name == "proc_macro")
        && tools.settings.all(key::TARGET_OUTPUT).any(is_native)
}

/// Whether a dependency comes from outside our build for the target. Proc macros are never linked.
fn has_foreign_crates(tools: &Tools, arguments: &Arguments) -> bool {
    let mut paths = arguments.values("--extern").filter_map(|name| Some(Path::new(name.split_once('=')?.1)));
    paths.any(|path| {
        path.extension().is_some_and(|extension| extension != "so")
            && !tools.settings.all(key::TARGET_OUTPUT).any(|output| path.starts_with(output))
    })
}

/// Returns the open pass, which must outlive rustc. It is loaded by descriptor, since `LD_PRELOAD` cannot
/// hold a path with a space.
fn preload_pass(tools: &Tools, arguments: &Arguments, rustc: &mut Command) -> io::Result<fs::File> {
    let pass = fs::File::open(tools.settings.all(key::PASS).next().unwrap_or_default())?;
    let mut preload = OsString::from(format!("/proc/{}/fd/{}", std::process::id(), pass.as_raw_fd()));
    if let Some(theirs) = env::var_os("LD_PRELOAD") {
        preload.extend([OsStr::new(":"), &theirs]);
        rustc.env(pass_protocol::USERS_PRELOAD, theirs);
    }
    let sysroot = tools.settings.all(key::SYSROOT).next().filter(|_| !arguments.has("--sysroot"));
    // Under `-Zbuild-std`, std comes as a dependency, and is instrumented like any other.
    let builds_std =
        arguments.values("--extern").any(|name| name.contains("noprelude") && name.contains(":std="));
    if let Some(sysroot) = sysroot.filter(|_| arguments.links().is_some() && !builds_std) {
        rustc.arg("--sysroot").arg(sysroot);
        // A static std is faster. rustc still links the shared one where a Rust `dylib` needs it.
        if arguments.values("-C").any(|option| option.starts_with("prefer-dynamic"))
            && !arguments.crate_types().contains(&"dylib")
        {
            rustc.arg("-Cprefer-dynamic=no");
        }
    }
    let has_plain_std = sysroot.is_none() && !builds_std && arguments.links().is_some();
    let settings = Settings {
        checks_accesses: !tools.opts_out_package(),
        is_optimised: arguments.is_optimised(),
        has_plain_std,
        has_foreign_crates: has_foreign_crates(tools, arguments),
    };
    rustc.env("LD_PRELOAD", preload).env(pass_protocol::JOB, settings.encode());
    Ok(pass)
}

/// The path of rustc's outputs, without their extension.
fn output_stem(arguments: &Arguments) -> Option<PathBuf> {
    let (directory, name) = (arguments.values("--out-dir").next()?, arguments.values("--crate-name").next()?);
    let suffix = arguments.codegen_option("extra-filename").unwrap_or_default();
    Some(Path::new(directory).join(format!("{name}{suffix}")))
}

/// Records the call, so that `orderings` can repeat it to get the crate's MIR. Other commands never pay for
/// that.
fn note_replay(tools: &Tools, arguments: &Arguments, stem: &Path) -> io::Result<()> {
    let (mut entries, mut words) = (Entries::default(), arguments.0.iter().peekable());
    while let Some(word) = words.next() {
        let is_output =
            |value: &&String| word == "--out-dir" || (word == "-C" && value.starts_with("incremental="));
        if words.next_if(is_output).is_none() && !word.starts_with("--emit") {
            entries.extend(key::ARGUMENT, [word]);
        }
    }
    entries.extend(key::ARGUMENT, tools.settings.all(key::RUSTC_FLAG));
    entries.extend(key::DIRECTORY, [env::current_dir()?]);
    // We keep only the variables that the crate or its macros may read, since others may hold secrets.
    let dependencies = fs::read_to_string(stem.with_extension("d")).unwrap_or_default();
    let is_read = |name: &str| {
        ["CARGO_PKG_", "CARGO_MANIFEST_", "CARGO_CRATE_", "OUT_DIR"]
            .iter()
            .any(|start| name.starts_with(start))
            || dependencies.contains(&format!("# env-dep:{name}="))
    };
    let variables = env::vars_os().filter(|(name, _)| is_read(&name.to_string_lossy()));
    entries.extend(key::VARIABLE, variables.flat_map(|(name, value)| [name, value]));
    fs::write(stem.with_extension(protocol::REPLAY_EXTENSION), entries.to_bytes())
}

/// Cargo does not see the flags that a wrapper adds, so it is told what they depend on.
fn note_dependencies(arguments: &Arguments, stem: &Path) -> io::Result<()> {
    let mut file = match fs::OpenOptions::new().append(true).open(stem.with_extension("d")) {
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
