//! One entry of a filter, and what it matches.

use std::path::Path;

use serde::{Deserialize, Serialize};
use wildmatch::{WildMatch, WildMatchPattern};

use crate::base::function_name::{is_named, plain};
use crate::model::{Access, Frame, Race};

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

impl Rule {
    pub(super) fn label(&self) -> String {
        let kind = match self.kind {
            RuleKind::Blacklist => "blacklist",
            RuleKind::Whitelist => "whitelist",
            RuleKind::Frame => "suppress",
            RuleKind::Race => "race",
            RuleKind::RaceTop => "race_top",
        };
        format!("{kind}:{}", self.pattern)
    }

    pub(super) fn matches(&self, race: &Race, root: &Path) -> bool {
        race.accesses.iter().any(|access| self.matches_access(access, root))
            || (self.kind == RuleKind::Race
                && race.variable.as_ref().is_some_and(|name| self.fits_template(name)))
    }

    pub(super) fn matches_access(&self, access: &Access, root: &Path) -> bool {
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
