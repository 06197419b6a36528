//! Splits the words after `nextest run` into ours and nextest's.

use std::ffi::OsString;

use clap::{Arg, CommandFactory, Parser};
use kcsan_harness::Harness;

use super::cargo::{Compilation, NextestOnly, Selection};
use super::hunt::{ConfigArgs, HuntArgs};

const REST: &str = "Filters and all other options go to nextest: see `cargo nextest run --help`.";

/// Run the tests through cargo-nextest. A race fails its test
#[derive(Debug, Parser)]
#[command(name = "cargo kcsan nextest run", no_binary_name = true, after_help = REST)]
pub struct NextestArgs {
    #[command(flatten)]
    pub hunt: HuntArgs,
    #[command(flatten)]
    config: ConfigArgs,
    #[command(flatten)]
    compilation: Compilation,
    #[command(flatten)]
    renamed: NextestOnly,
    #[command(flatten)]
    selection: Selection,
    #[arg(skip)]
    pub passed_on: Vec<OsString>,
}

impl NextestArgs {
    pub fn split(words: &[OsString]) -> Result<Self, clap::Error> {
        let mut command = Self::command();
        command.build();
        let (mut ours, mut passed_on, mut words) = (Vec::new(), Vec::new(), words.iter().cloned());
        while let Some(word) = words.next() {
            let text = word.to_string_lossy().into_owned();
            match command.get_arguments().find_map(|option| needs_next_word(option, &text)) {
                Some(needs_next) => {
                    ours.extend([word].into_iter().chain(words.by_ref().take(needs_next.into())))
                }
                None if text == "--" => passed_on.extend([word].into_iter().chain(words.by_ref())),
                None => passed_on.push(word),
            }
        }
        Ok(Self { passed_on, ..Self::try_parse_from(ours)? })
    }

    /// We leave out `--quiet`, since nextest does not take it.
    pub fn harness(&self) -> Harness {
        let respell = |word: String| match word.split_once('=') {
            Some(("--cargo-profile", name)) => format!("--profile={name}"),
            Some(("--build-jobs", count)) => format!("--jobs={count}"),
            _ => word,
        };
        let words = self
            .renamed
            .words()
            .into_iter()
            .map(respell)
            .chain(self.compilation.words())
            .chain(self.selection.words());
        self.hunt.apply(self.config.harness().cargo_args(words))
    }
}

/// `None` unless `word` spells `option`.
fn needs_next_word(option: &Arg, word: &str) -> Option<bool> {
    let takes_value = option.get_action().takes_values();
    let mut names = option.get_long().into_iter().chain(option.get_all_aliases().into_iter().flatten());
    let long = names.find_map(|name| {
        word.strip_prefix("--")?.strip_prefix(name).filter(|rest| rest.is_empty() || rest.starts_with('='))
    });
    let joined = long.or_else(|| word.strip_prefix('-')?.strip_prefix(option.get_short()?))?;
    Some(takes_value && joined.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nextest_gets_what_is_not_ours() {
        let line =
            "-E all() -pa --runs 2 -j1 --profile ci --cargo-profile=x --tests --test-threads 2 f -- --lib";
        let args = NextestArgs::split(&Vec::from_iter(line.split(' ').map(OsString::from))).unwrap();
        assert_eq!(
            args.passed_on.join(" ".as_ref()),
            "-E all() -j1 --profile ci --test-threads 2 f -- --lib"
        );
        let expected = Harness::new().cargo_args(["--package=a", "--profile=x", "--tests"]).runs(2);
        assert_eq!(format!("{:?}", args.harness()), format!("{expected:?}"));
    }
}
