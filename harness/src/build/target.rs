//! The platform that a build is for.

use std::fmt;

use anyhow::{Context, Result, ensure};
use kcsan_abi::recipe::TARGETS;

/// A target that the runtime supports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Target(&'static str);

impl Target {
    pub(super) fn named(name: &str) -> Result<Self> {
        TARGETS.into_iter().find(|known| *known == name).map(Self).with_context(|| {
            format!("cargo kcsan supports only {}, and this build is for {name}", TARGETS.join(" and "))
        })
    }

    /// `requested` holds the values of `--target`, or else those of `build.target`.
    pub(super) fn choose(requested: &[&str], host: Self) -> Result<Self> {
        let resolve = |&name: &&str| if name == "host-tuple" { Ok(host) } else { Self::named(name) };
        let targets = requested.iter().map(resolve).collect::<Result<Vec<_>>>()?;
        let first = targets.first().copied().unwrap_or(host);
        ensure!(
            targets.iter().all(|&target| target == first),
            "cargo kcsan builds for one target at a time; choose one of {} with --target",
            requested.join(", ")
        );
        Ok(first)
    }

    pub(super) fn name(self) -> &'static str {
        self.0
    }

    pub(super) fn runner_variable(self) -> String {
        format!("CARGO_TARGET_{}_RUNNER", self.0.to_uppercase().replace('-', "_"))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_build_has_one_supported_target() {
        let [host, other] = TARGETS;
        let choose = |requested: &[&str]| {
            Target::choose(requested, Target(host)).map(Target::name).map_err(|error| error.to_string())
        };
        assert_eq!([choose(&[]), choose(&["host-tuple", host])], [Ok(host), Ok(host)]);
        assert_eq!(choose(&[other]), Ok(other));
        assert!(choose(&["host-tuple", other]).unwrap_err().contains("one target at a time"));
        let refusal = choose(&["wasm32-wasip1"]).unwrap_err();
        assert!([host, other, "wasm32-wasip1"].iter().all(|name| refusal.contains(name)));
    }
}
