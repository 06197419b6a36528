//! What is left of a race once everything that varies between runs is taken away.

use std::fmt::Write;

use crate::model::{Access, Frame, Race, RaceKind, Site};

/// Sites come first so that a sorted file keeps a module's races together.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Identity {
    pub(crate) sites: Vec<Site>,
    pub(crate) kind: RaceKind,
}

impl Identity {
    pub(crate) fn new<'a>(kind: RaceKind, sites: impl IntoIterator<Item = &'a Site>) -> Self {
        let trimmed = |site: &Site| Site {
            function: site.function.trim().into(),
            statement: site.statement.trim().into(),
        };
        let mut sites: Vec<Site> = sites.into_iter().map(trimmed).collect();
        sites.sort_unstable();
        Self { sites, kind }
    }

    pub(crate) fn of(race: &Race) -> Self {
        Self::new(race.kind, race.sites())
    }

    pub(crate) fn is_half_of(&self, whole: &Self) -> bool {
        self.sites.len() == 1
            && whole.sites.len() == 2
            && self.kind == whole.kind
            && whole.sites.contains(&self.sites[0])
    }

    /// FNV-1a, because std's hashers may change between Rust versions.
    pub(crate) fn id(&self) -> String {
        let kind = self.kind.to_string();
        let fields = self.sites.iter().flat_map(|site| [&site.function, &site.statement]).chain([&kind]);
        let hash = fields
            .flat_map(|field| field.bytes().chain([0]))
            .fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
                (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
            });
        format!("{hash:016x}")
    }

    pub(crate) fn title(&self) -> String {
        let functions: Vec<&str> = self.sites.iter().map(|site| site.function.as_str()).collect();
        format!("{} in {}", self.kind, functions.join(" / "))
    }
}

impl Race {
    /// Whether its stacks have no symbols, as in a stripped binary. All such races of a file share one id.
    pub(crate) fn is_nameless(&self) -> bool {
        self.accesses.iter().all(|Access { site, frames, .. }| {
            let has_name = |frame: &Frame| frame.file.is_some() || frame.function.contains("::");
            site.statement.is_empty() && !site.function.contains("::") && !frames.iter().any(has_name)
        })
    }

    /// The race as text that is the same in every run, for `insta::assert_snapshot!`.
    ///
    /// It holds what a snapshot file holds: the kind, and each access's function and statement.
    pub fn normalized(&self) -> String {
        let identity = Identity::of(self);
        let mut text = identity.title();
        for site in &identity.sites {
            let separator = if site.statement.is_empty() { "" } else { ": " };
            let _ = write!(text, "\n  {}{separator}{}", site.function, site.statement);
        }
        if identity.sites.len() == 1 {
            text.push_str("\n  (unknown origin)");
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::samples::race;

    #[test]
    fn normalized_text_ignores_what_varies() {
        let first = race("a", &["one"]);
        let mut second = race("a", &["two"]);
        second.accesses.reverse();
        (second.accesses[0].address, second.accesses[0].thread) = (0x1000, 7);
        assert_eq!(first.normalized(), second.normalized());
        assert_eq!(
            first.normalized(),
            "data-race in a::read / a::write\n  a::read: cell.get()\n  a::write: cell.set(1);"
        );
    }

    #[test]
    fn normalized_text_marks_an_unknown_origin() {
        let mut race = race("a", &[]);
        race.accesses.truncate(1);
        race.accesses[0].site.statement.clear();
        assert_eq!(race.normalized(), "data-race in a::write\n  a::write\n  (unknown origin)");
    }

    #[test]
    fn the_kind_and_each_statement_tell_races_apart() {
        let plain = race("a", &[]);
        let assertion = Race { kind: RaceKind::Assert, ..plain.clone() };
        let mut other_statement = plain.clone();
        other_statement.accesses[0].site.statement = "cell.set(2);".into();
        for other in [assertion, other_statement] {
            assert_ne!(Identity::of(&plain).id(), Identity::of(&other).id());
        }
    }
}
