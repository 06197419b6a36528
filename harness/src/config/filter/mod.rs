//! Decides which races the user does not want to hear of.

mod known;
mod rule;
mod suppressions;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub(crate) use self::rule::{Rule, RuleKind};
pub(crate) use self::suppressions::read_suppressions;
use crate::model::{FilterUse, Race, Suppression};

const NOT_WHITELISTED: &str = "not on the whitelist";

/// A file or directory of sources. The innermost one that holds a file says whether it is checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SourceTree {
    pub(crate) path: PathBuf,
    /// This is the name by which the user opted it out, or `None` for code that is checked.
    pub(crate) opted_out_as: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Filter {
    pub(crate) root: PathBuf,
    pub(crate) rules: Vec<Rule>,
    pub(crate) source_trees: Vec<SourceTree>,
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
        let holding = self.source_trees.iter().filter(|tree| file.starts_with(&tree.path));
        holding
            .max_by_key(|tree| (tree.path.components().count(), tree.opted_out_as.is_some()))?
            .opted_out_as
            .as_ref()
    }

    /// Returns the label of every rule that matches, so that an overlapping rule is not reported as unused.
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
    use crate::model::samples::race_between as race;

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
        let tree = |path: &str, name: Option<&str>| SourceTree {
            path: path.into(),
            opted_out_as: name.map(Into::into),
        };
        let source_trees = vec![tree("/w", Some("root")), tree("/w/app", None)];
        let filter = Filter { root: "/w".into(), rules: Vec::new(), source_trees };
        assert_eq!(filter.suppression(&race(&[&["app::f"]]), true), None);
        assert_eq!(filter.suppression(&race(&[&["other::f"]]), true).unwrap().rule, "uninstrumented:root");
    }
}
