//! Decides which races the user does not want to hear of.

mod known;
mod suppressions;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use wildmatch::{WildMatch, WildMatchPattern};

pub(crate) use self::suppressions::read_suppressions;
use crate::function_name::{is_named, plain};
use crate::{Access, FilterUse, Frame, Race, Suppression};

const NOT_WHITELISTED: &str = "not on the whitelist";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum RuleKind {
    Blacklist,
    Whitelist,
    /// A glob over any frame's function or file.
    Frame,
    /// ThreadSanitizer's `race:` and `race_top:`.
    Race,
    RaceTop,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rule {
    pub(crate) kind: RuleKind,
    pub(crate) pattern: String,
    pub(crate) reason: Option<String>,
}

/// A file or directory of sources. The innermost that holds a file decides.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Territory {
    pub(crate) path: PathBuf,
    /// What the user opted out, or `None` for code that is checked.
    pub(crate) opted_out_as: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Filter {
    pub(crate) root: PathBuf,
    pub(crate) rules: Vec<Rule>,
    pub(crate) territories: Vec<Territory>,
}

impl Rule {
    fn label(&self) -> String {
        let kind = match self.kind {
            RuleKind::Blacklist => "blacklist",
            RuleKind::Whitelist => "whitelist",
            RuleKind::Frame => "suppress",
            RuleKind::Race => "race",
            RuleKind::RaceTop => "race_top",
        };
        format!("{kind}:{}", self.pattern)
    }

    fn matches(&self, race: &Race, root: &Path) -> bool {
        race.accesses.iter().any(|access| self.matches_access(access, root))
            || (self.kind == RuleKind::Race
                && race.variable.as_ref().is_some_and(|name| self.fits_template(name)))
    }

    fn matches_access(&self, access: &Access, root: &Path) -> bool {
        let fits = |frame: &Frame| texts(frame, root).any(|text| self.fits_template(&text));
        match self.kind {
            RuleKind::Blacklist | RuleKind::Whitelist => {
                access.top().is_some_and(|frame| is_named(&frame.function, &self.pattern))
            }
            RuleKind::Frame => {
                let glob = WildMatch::new(&self.pattern);
                access.frames.iter().flat_map(|frame| texts(frame, root)).any(|text| glob.matches(&text))
            }
            RuleKind::Race => access.frames.iter().any(fits),
            // To ThreadSanitizer, a frame of std can be the top one.
            RuleKind::RaceTop => access.top().into_iter().chain(access.frames.first()).any(fits),
        }
    }

    /// ThreadSanitizer's patterns match anywhere, unless `^` or `$` anchors them.
    fn fits_template(&self, text: &str) -> bool {
        let pattern = self.pattern.strip_prefix('^').map_or(format!("*{}", self.pattern), str::to_owned);
        let pattern = pattern.strip_suffix('$').map_or(format!("{pattern}*"), str::to_owned);
        WildMatchPattern::<'*', '\0'>::new(&pattern).matches(text)
    }
}

fn texts(frame: &Frame, root: &Path) -> impl Iterator<Item = String> {
    [frame.function.clone(), plain(&frame.function)]
        .into_iter()
        .chain(frame.file.clone())
        .chain(frame.file.as_ref().map(|file| root.join(file).display().to_string()))
        .chain(frame.module.clone())
}

impl Filter {
    /// Adds the list that `ctl` has built in a process.
    pub(crate) fn with_commands(&self, commands: &[String]) -> Self {
        let is_whitelist =
            commands.iter().rfind(|line| !line.starts_with('!')).is_some_and(|line| line == "whitelist");
        let kind = if is_whitelist { RuleKind::Whitelist } else { RuleKind::Blacklist };
        let listed = commands.iter().filter_map(|line| line.strip_prefix('!'));
        let mut filter = self.clone();
        filter.rules.extend(listed.map(|name| Rule { kind, pattern: name.trim().into(), reason: None }));
        filter
    }

    pub(crate) fn suppression(&self, race: &Race, known_races: bool) -> Option<Suppression> {
        let (whitelist, others): (Vec<&Rule>, Vec<&Rule>) =
            self.rules.iter().partition(|rule| rule.kind == RuleKind::Whitelist);
        if let Some(rule) = others.iter().find(|rule| rule.matches(race, &self.root)) {
            return Some(Suppression { rule: rule.label(), reason: rule.reason.clone() });
        }
        // As in the kernel, an empty whitelist filters nothing.
        let is_listed = |access| {
            whitelist.is_empty() || whitelist.iter().any(|rule| rule.matches_access(access, &self.root))
        };
        if !race.accesses.iter().all(is_listed) {
            return Some(Suppression { rule: NOT_WHITELISTED.into(), reason: None });
        }
        let opted_out =
            race.accesses.iter().find_map(|access| self.opt_out_of(access.top()?.file.as_ref()?.as_ref()));
        let opted_out =
            opted_out.map(|name| Suppression { rule: format!("uninstrumented:{name}"), reason: None });
        opted_out.or_else(|| known::suppression(race).filter(|_| known_races))
    }

    fn opt_out_of(&self, file: &Path) -> Option<&String> {
        let file = self.root.join(file);
        let holding = self.territories.iter().filter(|territory| file.starts_with(&territory.path));
        holding
            .max_by_key(|territory| (territory.path.components().count(), territory.opted_out_as.is_some()))?
            .opted_out_as
            .as_ref()
    }

    /// The labels of all rules that match, so that one in another's shadow is not called unused.
    pub(crate) fn matching(&self, race: &Race) -> Vec<String> {
        self.rules.iter().filter(|rule| rule.matches(race, &self.root)).map(Rule::label).collect()
    }

    pub(crate) fn usage<'a>(&self, hits: impl Iterator<Item = &'a String> + Clone) -> Vec<FilterUse> {
        let count =
            |rule: String| FilterUse { hits: hits.clone().filter(|&hit| *hit == rule).count() as u32, rule };
        self.rules.iter().map(Rule::label).map(count).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    pub(super) fn race(stacks: &[&[&str]]) -> Race {
        let frame = |function: &&str| {
            let file = format!("{}/src/lib.rs", function.split("::").next().unwrap());
            Frame {
                function: (*function).into(),
                file: (!function.starts_with("core")).then_some(file),
                ..Frame::default()
            }
        };
        let access =
            |stack: &&[&str]| Access { frames: stack.iter().map(frame).collect(), ..Access::default() };
        Race { accesses: stacks.iter().map(access).collect(), ..Race::default() }
    }

    fn drops(kind: RuleKind, patterns: &[&str]) -> bool {
        let rules =
            patterns.iter().map(|&pattern| Rule { kind, pattern: pattern.into(), reason: None }).collect();
        let race = race(&[&["core::ptr::write", "app::store", "app::outer"], &["app::load"]]);
        Filter { rules, root: "/w".into(), ..Filter::default() }.suppression(&race, true).is_some()
    }

    #[test]
    fn lists_look_at_the_top_frames() {
        assert!(drops(RuleKind::Blacklist, &["store"]) && !drops(RuleKind::Blacklist, &["outer", "write"]));
        assert!(drops(RuleKind::Whitelist, &["store"]) && !drops(RuleKind::Whitelist, &["store", "load"]));
    }

    #[test]
    fn patterns_follow_their_own_rules() {
        assert!(
            drops(RuleKind::Frame, &["*::out?r"])
                && drops(RuleKind::Frame, &["app/*"])
                && !drops(RuleKind::Frame, &["outer"])
        );
        assert!(drops(RuleKind::Race, &["p::o*r$"]) && !drops(RuleKind::Race, &["^outer", "out$"]));
        assert!(drops(RuleKind::Frame, &["*/app/*"]) && drops(RuleKind::Race, &["/app/"]));
        assert!(drops(RuleKind::RaceTop, &["stor"]) && !drops(RuleKind::RaceTop, &["outer"]));
    }

    #[test]
    fn a_package_inside_an_opted_out_one_is_still_checked() {
        let territory = |path: &str, name: Option<&str>| Territory {
            path: path.into(),
            opted_out_as: name.map(Into::into),
        };
        let territories = vec![territory("/w", Some("root")), territory("/w/app", None)];
        let filter = Filter { root: "/w".into(), rules: Vec::new(), territories };
        assert_eq!(filter.suppression(&race(&[&["app::f"]]), true), None);
        assert_eq!(filter.suppression(&race(&[&["other::f"]]), true).unwrap().rule, "uninstrumented:root");
    }
}
