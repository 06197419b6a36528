//! The user's rustc, and all that the harness assumes of the platform.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use cargo_metadata::semver::Version;

use super::target::Target;

/// The first Rust in which the sanitizer's ABI check can be waived for the prebuilt std.
const OLDEST_MINOR: u64 = 91;

pub(crate) struct Toolchain {
    pub(crate) rustc: PathBuf,
    /// The output of `rustc -vV`.
    pub(crate) description: String,
    pub(crate) version: Version,
    pub(crate) target: Target,
}

pub(crate) fn cargo() -> OsString {
    std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into())
}

impl Toolchain {
    /// With no `targets` the build is for the host.
    pub(crate) fn probe(rustc: PathBuf, targets: &[&str]) -> Result<Self> {
        let hosts = kcsan_abi::recipe::TARGETS;
        ensure!(!kcsan_runtime::OBJECT.is_empty(), "cargo kcsan runs only on {}", hosts.join(" and "));
        let description = output_of(Command::new(&rustc).arg("-vV"))?;
        Self::from_description(rustc, description, targets)
    }

    fn from_description(rustc: PathBuf, description: String, targets: &[&str]) -> Result<Self> {
        let field = |name| {
            description
                .lines()
                .find_map(|line| line.strip_prefix(name))
                .context("`rustc -vV` printed no version")
        };
        let version = Version::parse(field("release: ")?)?;
        let target = Target::choose(targets, Target::named(field("host: ")?)?)?;
        ensure!(
            version.minor >= OLDEST_MINOR,
            "cargo kcsan needs Rust 1.{OLDEST_MINOR} or later, and this is Rust {version}"
        );
        Ok(Self { rustc, description, version, target })
    }

    /// Whether the user's own code may use unstable features, given their `RUSTC_BOOTSTRAP`.
    pub(crate) fn allows_features(&self, bootstrap: Option<OsString>) -> bool {
        let unstable = ["nightly", "dev"].iter().any(|channel| self.version.pre.starts_with(channel));
        unstable || bootstrap.is_some_and(|value| !value.is_empty())
    }
}

pub(crate) fn output_of(command: &mut Command) -> Result<String> {
    let output =
        command.output().with_context(|| format!("cannot run `{}`", command.get_program().display()))?;
    if !output.status.success() {
        bail!(
            "{command:?} failed ({}):\n{}",
            output.status,
            String::from_utf8_lossy(&output.stderr).trim_end()
        );
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOST: &str = "aarch64-unknown-linux-gnu";

    fn refusal(host: &str, release: &str) -> Option<String> {
        let description = format!("rustc\nhost: {host}\nrelease: {release}\n");
        Toolchain::from_description("rustc".into(), description, &[]).err().map(|error| error.to_string())
    }

    #[test]
    fn an_unsupported_toolchain_gets_one_sentence() {
        assert_eq!(refusal(HOST, "1.97.0-nightly"), None);
        assert_eq!(
            refusal(HOST, "1.80.1").unwrap(),
            "cargo kcsan needs Rust 1.91 or later, and this is Rust 1.80.1"
        );
        assert!(refusal("aarch64-apple-darwin", "1.95.0").unwrap().ends_with("for aarch64-apple-darwin"));
    }
}
