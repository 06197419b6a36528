//! Builds the command that runs some tests again with the same options.

use crate::build::{Program, ProgramKind};
use crate::run::libtest;

pub(crate) struct Rerun {
    /// The subcommand, and the options that choose the runs.
    pub(crate) search: Vec<String>,
    /// The options that choose the build and the rules.
    pub(crate) words: Vec<String>,
    /// Whether those choose the packages already.
    pub(crate) selects_packages: bool,
}

impl Rerun {
    pub(crate) fn command(&self, program: &Program, tests: &[String]) -> String {
        self.command_with(&self.search, program, tests)
    }

    pub(crate) fn replay(&self, program: &Program, test: &str, schedule: &str) -> String {
        self.command_with(&["explore".into(), format!("--replay={schedule}")], program, &[test.into()])
    }

    fn command_with(&self, start: &[String], program: &Program, tests: &[String]) -> String {
        let trailing: Vec<String> = match program.kind {
            ProgramKind::Libtest => {
                let ignored = libtest::Arguments::parse(&program.launch.arguments)
                    .runs_ignored
                    .then(|| "--include-ignored".into());
                ["--exact".into()].into_iter().chain(ignored).chain(tests.iter().cloned()).collect()
            }
            // rustdoc splits its filters at spaces, so we filter by the item, or else by the file.
            ProgramKind::Rustdoc => {
                let item = |test: &String| {
                    test.split(' ')
                        .rfind(|word| !["-", "(line"].contains(word) && !word.ends_with(')'))
                        .map(str::to_owned)
                };
                tests.iter().filter_map(item).collect()
            }
            ProgramKind::Whole(_) => {
                program.launch.arguments.iter().map(|word| word.to_string_lossy().into_owned()).collect()
            }
        };
        let separator = (!trailing.is_empty()).then(|| "--".to_owned());
        let selection = program
            .selection
            .iter()
            .filter(|word| !(self.selects_packages && word.starts_with("--package=")));
        let words = start.iter().chain(&self.words).chain(selection).chain(&separator).chain(&trailing);
        let cargo =
            chosen_toolchain().map_or("cargo".into(), |name| format!("cargo {}", quote(&format!("+{name}"))));
        words.fold(format!("{cargo} kcsan"), |command, word| format!("{command} {}", quote(word)))
    }
}

/// The toolchain, if it was chosen for this one command. Before 1.29, rustup does not say how it was chosen.
fn chosen_toolchain() -> Option<String> {
    let name = std::env::var("RUSTUP_TOOLCHAIN").ok().filter(|name| !name.contains('/'))?;
    let source = std::env::var("RUSTUP_TOOLCHAIN_SOURCE");
    source.map_or(!name.starts_with("stable"), |source| source == "cli" || source == "env").then_some(name)
}

/// shlex would also quote every `=`.
fn quote(word: &str) -> String {
    let is_bare = word.contains('=')
        && shlex::try_quote(&word.replace('=', "")).is_ok_and(|quoted| quoted == word.replace('=', ""));
    if is_bare { word.into() } else { shlex::try_quote(word).unwrap_or_default().into_owned() }
}
