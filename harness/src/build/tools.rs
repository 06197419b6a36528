//! A directory with the shim, the runtime and their settings, named by a hash of all that went into it.

use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use kcsan_instrument::protocol::{self, Entries, key, role};
use kcsan_instrument::{PASS, SHIM};

use super::c_tools::CTools;
use super::cache::create_once;
use super::linker::{Linker, wrap_argument};
use super::target::Target;
use super::toolchain::{Toolchain, output_of};
use super::user_config::UserConfig;
use super::{runtime, sysroot};
use crate::base::digest::digest;

const PASS_FILE: &str = "pass.so";
const EXPORTS: &str = "{ pthread_create; __tsan_*; __kcsan_*; __wrap_*; Annotate*; WTFAnnotate*; };\n";
const SHARED_RUNTIME: &str = "libkcsan_runtime.so";

const RUSTC_FLAGS: &[&str] = &[
    "--cfg=kcsan",
    "-Cunsafe-allow-abi-mismatch=sanitizer",
    // Stacks are walked by frame pointers, and named from the debug information in the binary.
    "-Cforce-frame-pointers=yes",
    "-Cstrip=none",
    "-Csplit-debuginfo=off",
    "-Zmerge-functions=disabled",
    // This makes hook calls direct, so they are cheaper and can be switched off.
    "-Zplt=yes",
];
const SANITIZER_FLAGS: &[&str] = &[
    "-Zsanitizer=thread",
    "-Zexternal-clangrt",
    // A debug build would otherwise borrow instances from crates that are not instrumented.
    "-Zshare-generics=no",
    // The next three are for LLVM's own pass, which runs where ours cannot be loaded.
    "-Cllvm-args=-tsan-instrument-func-entry-exit=0",
    "-Cllvm-args=-tsan-compound-read-before-write=1",
    "-Cllvm-args=-tsan-distinguish-volatile=1",
    // Promotion would add a load before a loop that may never touch the variable, and that load would get a
    // hook.
    "-Cllvm-args=-disable-licm-promotion",
];

pub(crate) struct Tools {
    directory: PathBuf,
    target: Target,
    c: CTools,
    compile_stamp: String,
    link_stamp: String,
}

impl Tools {
    /// `opted_out` holds the packages and the paths that are left uninstrumented.
    pub(crate) fn prepare(
        output: &Path,
        toolchain: &Toolchain,
        user: &UserConfig,
        opted_out: (&[String], &[PathBuf]),
    ) -> Result<Self> {
        let (target, object) = (toolchain.target, runtime::object(toolchain, output)?);
        let mut settings = Entries::default();
        settings.extend(key::RUSTC_FLAG, RUSTC_FLAGS.iter().copied());
        // `RUSTC_BOOTSTRAP` is for our flags, and must not let the user's code use nightly features.
        settings.extend(
            key::RUSTC_FLAG,
            (!toolchain.allows_features(user.variable("RUSTC_BOOTSTRAP"))).then_some("-Zallow-features="),
        );
        settings.extend(key::SANITIZER_FLAG, SANITIZER_FLAGS.iter().copied());
        let compile_stamp = digest((SHIM, PASS, settings.to_bytes()));
        let c = CTools::find(user, target, output, (SHIM, opted_out));
        c.add_settings(&mut settings);
        c.discard_stale_builds()?;
        settings.extend(key::RUSTC_WRAPPER, user.rustc_wrapper.clone());
        settings.extend(key::RUSTDOC, [&user.rustdoc]);
        settings.extend(key::TARGET_OUTPUT, [output.join(target.name())]);
        settings.extend(
            key::OPTED_OUT_PATH,
            opted_out.1.iter().map(|path| path.canonicalize().unwrap_or_else(|_| path.clone())),
        );

        let runtime = output.join("tools").join(digest((&object, PASS, EXPORTS, &toolchain.description)));
        create_once(&runtime, |draft| write_runtime(draft, &object, &user.linker))?;
        let sysroot = sysroot::prepare(toolchain, &user.linker, output)
            .inspect_err(|cause| eprintln!("warning: std is not instrumented: {cause:#}"))
            .ok();
        let link_stamp = digest((&runtime, &sysroot));
        add_link_arguments(&mut settings, &runtime);
        settings.extend(key::PASS, [runtime.join(PASS_FILE)]);
        settings.extend(key::SYSROOT, sysroot);
        let directory = output.join("tools").join(digest((&c, settings.to_bytes())));
        let tools = Self { directory, target, c, compile_stamp, link_stamp };
        create_once(&tools.directory, |draft| tools.write_shims(draft, &settings))?;
        Ok(tools)
    }

    pub(crate) fn path(&self, role: &str) -> PathBuf {
        self.directory.join(role)
    }

    /// Returns the variables that cargo needs. Programs go by bare names on `PATH`, since cargo would split a
    /// path at its spaces.
    pub(crate) fn variables(&self) -> Result<Vec<(String, OsString)>> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let first = [self.directory.join(protocol::folder::COMPILERS)].into_iter();
        let path =
            std::env::join_paths(first.chain(std::env::split_paths(&path)).chain([self.directory.clone()]));
        let mut variables = vec![
            ("PATH".into(), path.context("the target directory's path has a colon in it")?),
            ("RUSTC_WRAPPER".into(), self.path(role::RUSTC).into()),
            ("RUSTDOC".into(), self.path(role::RUSTDOC).into()),
            (self.target.runner_variable(), role::RUNNER.into()),
            (protocol::COMPILE_STAMP.into(), (&self.compile_stamp).into()),
            (protocol::LINK_STAMP.into(), (&self.link_stamp).into()),
        ];
        variables.extend(self.c.variables());
        Ok(variables)
    }

    fn write_shims(&self, draft: &Path, settings: &Entries) -> Result<()> {
        fs_err::write(draft.join(protocol::SETTINGS_FILE), settings.to_bytes())?;
        for name in [role::RUSTC, role::DOCTEST_RUSTC, role::RUSTDOC, role::RUNNER] {
            fs_err::write(draft.join(name), SHIM)?;
            fs_err::set_permissions(draft.join(name), PermissionsExt::from_mode(0o755))?;
        }
        self.c.write(draft, &draft.join(role::RUSTC))
    }
}

fn write_runtime(draft: &Path, object: &[u8], linker: &Linker) -> Result<()> {
    fs_err::write(draft.join("runtime.o"), object)?;
    fs_err::write(draft.join("exports"), EXPORTS)?;
    fs_err::write(draft.join(PASS_FILE), PASS)?;
    let mut link = linker.shared_library(draft);
    // It is never unloaded, since threads and exit handlers point into it.
    link.args(["runtime.o", "-o", SHARED_RUNTIME, "-Wl,-z,nodelete,-Bsymbolic", "-ldl"]);
    output_of(link.arg(format!("-Wl,-soname,{SHARED_RUNTIME}")))
        .context("cannot link the detector's runtime; cargo's `target.<triple>.linker` must name a C compiler for the target")?;
    Ok(())
}

/// An executable holds the runtime and exports it. A shared library brings a shared copy, which
/// serves only if the program that loads it has none.
fn add_link_arguments(settings: &mut Entries, runtime: &Path) {
    let path = |name| runtime.join(name).into_os_string();
    let wraps = OsString::from(wrap_argument());
    let to_linker = |flag: &str, value: OsString| ["-Xlinker".into(), flag.into(), "-Xlinker".into(), value];
    settings.extend(
        key::LINK_EXECUTABLE,
        [path("runtime.o"), wraps.clone(), "-lpthread".into(), "-ldl".into(), "-lc".into()],
    );
    settings.extend(key::LINK_EXECUTABLE, to_linker("--dynamic-list", path("exports")));
    settings.extend(key::LINK_SHARED, [path(SHARED_RUNTIME), wraps]);
    settings.extend(key::LINK_SHARED, to_linker("-rpath", runtime.into()));
}
