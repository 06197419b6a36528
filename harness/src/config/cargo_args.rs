//! The few things that we need to read out of the arguments that go to cargo.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct CargoArgs(pub(crate) Vec<String>);

impl CargoArgs {
    /// The values of `--flag value` and `--flag=value`.
    pub(crate) fn values<'a>(&'a self, flag: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().enumerate().filter_map(move |(index, argument)| match argument.strip_prefix(flag)? {
            "" => self.0.get(index + 1).map(String::as_str),
            joined => joined.strip_prefix('='),
        })
    }

    pub(crate) fn has(&self, flag: &str) -> bool {
        self.0.iter().any(|argument| argument == flag)
    }

    pub(crate) fn packages(&self) -> Vec<String> {
        let mut packages: Vec<String> =
            self.values("--package").chain(self.values("-p")).map(str::to_owned).collect();
        packages.sort_unstable();
        packages
    }

    /// Returns the arguments that `cargo metadata` takes too.
    pub(crate) fn for_metadata(&self) -> Vec<String> {
        let switches = ["--locked", "--offline", "--frozen"]
            .into_iter()
            .filter(|flag| self.has(flag))
            .map(str::to_owned);
        let valued = |flag| self.values(flag).map(move |value| format!("{flag}={value}"));
        let joined = self.0.iter().filter_map(|word| word.strip_prefix("-Z").filter(|flag| !flag.is_empty()));
        let unstable = joined.chain(self.values("-Z")).map(|flag| format!("-Z{flag}"));
        switches.chain(["--manifest-path", "--config"].into_iter().flat_map(valued)).chain(unstable).collect()
    }

    /// A feature may belong to any selected package, so a rerun that names features must keep them all.
    pub(crate) fn names_features(&self) -> bool {
        self.values("--features").next().is_some()
    }

    /// Returns the arguments that say how to build, without those that select targets.
    pub(crate) fn for_rerun(&self) -> Vec<String> {
        const SELECTORS: [&str; 5] = ["--bin", "--example", "--test", "--bench", "--message-format"];
        const GROUPS: [&str; 7] =
            ["--lib", "--bins", "--examples", "--tests", "--benches", "--all-targets", "--doc"];
        let mut kept = Self(self.without(&SELECTORS));
        kept.0.retain(|argument| !GROUPS.contains(&argument.as_str()));
        if self.names_features() {
            return kept.0;
        }
        kept.0.retain(|argument| argument != "--workspace");
        kept.without(&["--package", "-p", "--exclude"])
    }

    /// Leaves out `flags` and their values.
    pub(crate) fn without(&self, flags: &[&str]) -> Vec<String> {
        let mut kept = Vec::new();
        let mut arguments = self.0.iter();
        while let Some(argument) = arguments.next() {
            match argument.split_once('=') {
                Some((flag, _)) if flags.contains(&flag) => {}
                None if flags.contains(&argument.as_str()) => _ = arguments.next(),
                _ => kept.push(argument.clone()),
            }
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_of_a_value_are_understood() {
        let words = ["--target", "t", "--target-dir=a=b", "-p", "z", "--package=y", "--locked"];
        let args = CargoArgs(words.map(str::to_owned).into());
        assert_eq!(args.values("--target").collect::<Vec<_>>(), ["t"]);
        assert_eq!(args.values("--target-dir").collect::<Vec<_>>(), ["a=b"]);
        assert_eq!(args.packages(), ["y", "z"]);
        assert_eq!(args.without(&["--target", "--target-dir"]), ["-p", "z", "--package=y", "--locked"]);
    }

    #[test]
    fn a_rerun_keeps_the_packages_that_its_features_need() {
        let rerun =
            |line: &str| CargoArgs(line.split(' ').map(str::to_owned).collect()).for_rerun().join(" ");
        assert_eq!(rerun("--workspace --exclude=a --tests --release"), "--release");
        assert_eq!(rerun("--workspace --features=x --test=t"), "--workspace --features=x");
    }
}
