//! Puts the shim in the way of every C and C++ compiler that a build script may choose.
//!
//! The script, or its `cc` crate, still does the choosing. It meets the shim first on `PATH` under each
//! compiler's name, in each variable that names a compiler, and as CMake's launcher.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::hash::Hash;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Result;
use kcsan_instrument::protocol::{Entries, folder, key, role};

use super::target::Target;
use super::user_config::UserConfig;
use crate::base::digest::digest;

static PRELUDE: &str = include_str!("prelude.h");
const COMPILERS: [&str; 6] = ["cc", "c++", "gcc", "g++", "clang", "clang++"];
/// These reach a compiler that a toolchain file names by its full path.
const LAUNCHERS: [&str; 4] = [
    "CMAKE_C_COMPILER_LAUNCHER",
    "CMAKE_CXX_COMPILER_LAUNCHER",
    "CMAKE_C_LINKER_LAUNCHER",
    "CMAKE_CXX_LINKER_LAUNCHER",
];

#[derive(Hash)]
pub(super) struct CTools {
    on_path: BTreeSet<String>,
    variables: Vec<Variable>,
    /// The shim lists here the build scripts that it serves. The name is a hash of all that affects their
    /// objects.
    builds: PathBuf,
}

/// A variable that we point at the shim.
#[derive(Hash)]
struct Variable {
    name: String,
    /// The shim's file name.
    shim_name: String,
    /// The command that the user has put there.
    words: Vec<OsString>,
}

impl CTools {
    /// `instrumentation` is whatever else changes the objects.
    pub(super) fn find(user: &UserConfig, target: Target, output: &Path, instrumentation: impl Hash) -> Self {
        let names = ["CC", "CXX"].into_iter().flat_map(|name| {
            let targets = [target.to_string(), target.name().replace('-', "_")]
                .map(|target| format!("{name}_{target}"));
            [name.to_owned(), format!("HOST_{name}"), format!("TARGET_{name}")].into_iter().chain(targets)
        });
        let compilers = names.filter_map(|name| {
            let words = split_command(&user.variable(&name)?);
            // The cc crate builds again when this name changes.
            let shim_name = format!("kcsan-compiler-{}", digest((&name, &words)));
            (!words.is_empty()).then_some(Variable { name, shim_name, words })
        });
        let launchers = LAUNCHERS.map(|name| {
            let list = user.variable(name).unwrap_or_default();
            let words = list.as_bytes().split(|&byte| byte == b';').filter(|word| !word.is_empty());
            let words = words.map(|word| OsStr::from_bytes(word).into()).collect();
            Variable { name: name.into(), shim_name: format!("{}-{}", role::LAUNCHER, digest(name)), words }
        });
        let stamp = digest((instrumentation, PRELUDE, kcsan_runtime::C_HEADER));
        Self {
            on_path: compilers_on_path(),
            variables: compilers.chain(launchers).collect(),
            builds: output.join("c-builds").join(stamp),
        }
    }

    pub(super) fn add_settings(&self, settings: &mut Entries) {
        self.variables.iter().for_each(|variable| settings.extend(&variable.shim_name, &variable.words));
        settings.extend(key::C_BUILDS, [&self.builds]);
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = (String, OsString)> {
        self.variables.iter().map(|variable| (variable.name.clone(), (&variable.shim_name).into()))
    }

    /// Adds to the directory of the tools, which already holds `shim`.
    pub(super) fn write(&self, directory: &Path, shim: &Path) -> Result<()> {
        fs_err::write(directory.join("prelude.h"), PRELUDE)?;
        for name in folder::ALL.into_iter().chain(["include"]) {
            fs_err::create_dir(directory.join(name))?;
        }
        fs_err::write(directory.join("include/kcsan.h"), kcsan_runtime::C_HEADER)?;
        let on_path = self.on_path.iter().map(|name| Path::new(folder::COMPILERS).join(name));
        let in_variables = self.variables.iter().map(|variable| (&variable.shim_name).into());
        for path in on_path.chain(in_variables).chain([Path::new(folder::ASSEMBLER).join(role::ASSEMBLER)]) {
            // Symbolic links would not do, since the shim takes its role from the name of its executable.
            if fs::hard_link(shim, directory.join(&path)).is_err() {
                fs_err::copy(shim, directory.join(&path))?;
            }
        }
        Ok(())
    }

    /// Deletes C that was built with other instrumentation, which neither cargo nor make would notice. Cargo
    /// then runs its build script again.
    pub(super) fn discard_stale_builds(&self) -> Result<()> {
        let Some(output) = self.builds.ancestors().nth(2) else { return Ok(()) };
        for stale in entries(self.builds.parent().unwrap_or(output)).filter(|path| *path != self.builds) {
            for note in entries(&stale) {
                let noted = PathBuf::from(OsStr::from_bytes(&fs::read(note).unwrap_or_default()));
                let Some(run) = noted.parent().filter(|run| run.starts_with(output)) else { continue };
                // Another invocation may be building there.
                let lock =
                    run.ancestors().find_map(|profile| fs::File::open(profile.join(".cargo-lock")).ok());
                _ = lock.as_ref().map(fs::File::lock);
                if run.exists() {
                    fs_err::remove_dir_all(run)?;
                }
            }
            // An invocation beside this one may have got there first.
            _ = fs::remove_dir_all(stale);
        }
        Ok(())
    }
}

/// Splits the value as the cc crate splits `CC`.
fn split_command(value: &OsStr) -> Vec<OsString> {
    match value.to_string_lossy().trim() {
        path if Path::new(path).is_file() => vec![path.into()],
        words => words.split_whitespace().map(Into::into).collect(),
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The shim takes only the names of installed compilers, so that a script finds what it would without us.
fn compilers_on_path() -> BTreeSet<String> {
    let path = env::var_os("PATH").unwrap_or_default();
    let name = |program: PathBuf| {
        let name = program.file_name()?.to_str()?;
        (is_compiler(name) && program.is_file()).then(|| name.to_owned())
    };
    env::split_paths(&path).flat_map(|directory| entries(&directory)).filter_map(name).collect()
}

/// Matches names such as `cc`, `clang++-19` and `aarch64-linux-gnu-gcc-12`.
fn is_compiler(name: &str) -> bool {
    let name = name.trim_end_matches(|letter: char| letter.is_ascii_digit() || ".-".contains(letter));
    let (prefix, name) = name.rsplit_once('-').unwrap_or(("linux", name));
    COMPILERS.contains(&name) && prefix.contains("linux")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compilers_are_known_by_name() {
        for name in ["cc", "g++-12", "clang++-19", "gcc13", "aarch64-linux-gnu-gcc-12.2"] {
            assert!(is_compiler(name), "{name}");
        }
        for name in ["gcc-ar-12", "clang-format", "c++filt", "distcc", "arm-none-eabi-gcc", "c99-gcc"] {
            assert!(!is_compiler(name), "{name}");
        }
    }
}
