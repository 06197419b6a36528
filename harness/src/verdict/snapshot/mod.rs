//! The races that a project knows of, in one committed file per preset.
//!
//! We sample, so a run that misses a recorded race proves little: checking only notes it, blessing
//! never drops it, and pruning must be asked for.

mod blessing;
mod diff;
mod edit;
mod read;
mod test_name;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub use self::blessing::Blessing;
use self::edit::Draft;
use self::read::{Contents, Entry};
use self::test_name::{TestName, TestsRun};
use crate::base::atomic_file;
use crate::model::Identity;
use crate::model::{Outcome, Race, Suppression, UnseenRace};

const DIRECTORY: &str = "kcsan-snapshots";
/// The [`Suppression::rule`] of a recorded race.
const RULE: &str = "snapshot";

type Occurrences = BTreeMap<Identity, BTreeSet<TestName>>;

#[derive(Clone, Debug)]
pub(crate) struct Snapshot {
    path: PathBuf,
    /// `None` while there is no file.
    contents: Option<Contents>,
    recorded: BTreeMap<Identity, Entry>,
}

impl Snapshot {
    /// An absent file is an empty snapshot.
    pub(crate) fn load(workspace_root: &Path, preset_name: &str) -> Result<Self> {
        ensure!(
            !preset_name.is_empty() && !preset_name.contains('/'),
            "a snapshot cannot be named after the preset `{preset_name}`"
        );
        Self::open(workspace_root.join(DIRECTORY).join(format!("{preset_name}.toml")))
    }

    fn open(path: PathBuf) -> Result<Self> {
        let contents = read::read(&path)?;
        Ok(Self::new(path, contents))
    }

    fn new(path: PathBuf, contents: Option<Contents>) -> Self {
        let mut recorded: BTreeMap<Identity, Entry> = BTreeMap::new();
        for entry in contents.iter().flat_map(|contents| &contents.entries) {
            let united = recorded.entry(entry.identity.clone()).or_insert_with(|| entry.clone());
            united.tests.extend(entry.tests.iter().cloned());
            united.required |= entry.required;
        }
        Self { path, contents, recorded }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn accounts_for(&self, race: &Race) -> bool {
        !race.is_nameless() && self.knows(&self.identity_of(race))
    }

    /// An older entry may be vaguer than the race: its sites fit any doctest, or it has only one side.
    /// Such an entry matches only in the tests that it lists.
    fn identity_of(&self, race: &Race) -> Identity {
        let former = Identity::new(race.kind, &race.former_sites);
        let is_its_own = |entry: &&Entry| {
            let is_named =
                |test: &String| entry.tests.iter().any(|named| named.name == test_name::without_line(test));
            entry.tests.is_empty() || race.tests.iter().any(is_named)
        };
        let own = Identity::of(race);
        let had_other_sites = |entry: &Entry| {
            !race.former_sites.is_empty()
                && (entry.identity == former
                    || former.is_half_of(&entry.identity)
                    || entry.identity.is_half_of(&former))
        };
        let mut older =
            self.recorded.values().filter(|entry| had_other_sites(entry) || entry.identity.is_half_of(&own));
        let older = older.find(is_its_own).filter(|_| !self.recorded.contains_key(&own));
        older.map_or(own.clone(), |entry| entry.identity.clone())
    }

    /// A race of unknown origin may be a recorded race of which we saw only one side.
    fn knows(&self, identity: &Identity) -> bool {
        self.recorded.contains_key(identity)
            || self.recorded.keys().any(|recorded| identity.is_half_of(recorded))
    }

    /// Moves recorded races to `suppressed` and fills `unseen`. It may be called again after a change.
    pub(crate) fn check(&self, outcome: &mut Outcome) {
        for mut race in outcome.races.extract_if(.., |race| self.accounts_for(race)) {
            race.suppressed_by = Some(Suppression { rule: RULE.into(), reason: None });
            outcome.suppressed.push(race);
        }
        let tests = TestsRun::of(outcome);
        let unseen = self
            .missed_by(outcome)
            .filter(|entry| entry.tests.iter().any(|test| tests.ran(test)))
            .map(|entry| UnseenRace {
                id: entry.identity.id(),
                title: entry.identity.title(),
                // A test that was cut short may not have reached the race.
                required: entry.required
                    && !outcome.interrupted
                    && entry.tests.iter().any(|test| tests.passed(test)),
            })
            .collect();
        outcome.unseen = unseen;
    }

    /// The entries that blessing would add, as a unified diff. `None` without a file or a new race.
    ///
    /// Known races stay out of it, even as context, so that a failure names only what is new.
    pub(crate) fn diff(&self, outcome: &Outcome) -> Option<String> {
        let contents = self.contents.as_ref()?;
        let mut draft = Draft::of(Some(contents)).ok()?;
        if self.insert_new(&mut draft, &occurrences(self, outcome)) == 0 {
            return None;
        }
        let (before, after) = (Draft::of(Some(contents)).ok()?.text(), draft.text());
        let name = format!("{DIRECTORY}/{}", self.path.file_name()?.display());
        Some(diff::unified(&name, &before, &after))
    }

    pub(crate) fn bless_chosen(&mut self, outcome: &Outcome, blessing: &Blessing) -> Result<usize> {
        self.bless(&blessing.narrow(outcome)?)
    }

    /// Records the new races and returns their number. Known races gain the tests that showed them.
    fn bless(&mut self, outcome: &Outcome) -> Result<usize> {
        let occurrences = occurrences(self, outcome);
        if occurrences.is_empty() {
            return Ok(0);
        }
        self.update(|current, draft| {
            // Each test of a required race must show it, so that list is the user's to extend.
            let may_grow = |entry: &Entry| !current.recorded[&entry.identity].required;
            draft.add_tests(|entry| occurrences.get(&entry.identity).filter(|_| may_grow(entry)));
            current.insert_new(draft, &occurrences)
        })
    }

    /// Drops the races that did not show although all their tests passed, and returns their number.
    ///
    /// Required races stay: their absence is a failure for the user to look into.
    pub(crate) fn prune(&mut self, outcome: &Outcome) -> Result<usize> {
        if self.contents.is_none() || outcome.interrupted || outcome.build_failed {
            return Ok(0);
        }
        let tests = TestsRun::of(outcome);
        self.update(|current, draft| {
            let stale: BTreeSet<&Identity> = current
                .missed_by(outcome)
                .filter(|entry| !entry.required && !entry.tests.is_empty())
                .filter(|entry| entry.tests.iter().all(|test| tests.passed(test)))
                .map(|entry| &entry.identity)
                .collect();
            draft.remove(|entry| stale.contains(&entry.identity));
            stale.len()
        })
    }

    /// The entries whose races did not show. A race that a filter hides has shown.
    fn missed_by(&self, outcome: &Outcome) -> impl Iterator<Item = &Entry> {
        let shown: BTreeSet<Identity> = outcome
            .races
            .iter()
            .chain(&outcome.suppressed)
            .flat_map(|race| [Identity::of(race), self.identity_of(race)])
            .collect();
        self.recorded.values().filter(move |entry| {
            !shown.contains(&entry.identity) && !shown.iter().any(|race| race.is_half_of(&entry.identity))
        })
    }

    fn insert_new(&self, draft: &mut Draft, occurrences: &Occurrences) -> usize {
        let mut added = 0;
        for (identity, tests) in occurrences.iter().filter(|(identity, _)| !self.knows(identity)) {
            draft.insert(Entry { identity: identity.clone(), tests: tests.clone(), required: false });
            added += 1;
        }
        added
    }

    /// Applies `change` to the file as it is now, which another invocation may have changed.
    fn update(&mut self, change: impl FnOnce(&Self, &mut Draft) -> usize) -> Result<usize> {
        let directory = self.path.parent().expect("the file is in the snapshot directory");
        fs_err::create_dir_all(directory)?;
        // The directory outlives the file's replacement, and leaves no lock file to commit.
        let lock = fs_err::File::open(directory)?;
        lock.file().lock().with_context(|| format!("cannot lock {}", directory.display()))?;

        let current = Self::open(self.path.clone())?;
        let old = current.contents.as_ref();
        let mut draft = Draft::of(old).with_context(|| format!("cannot change {}", self.path.display()))?;
        let count = change(&current, &mut draft);
        let mut text = draft.text();
        if old.is_some_and(|old| old.had_crlf) {
            text = text.replace('\n', "\r\n");
        }
        // Never write what could not be read again.
        let new = read::parse(&self.path, text.as_bytes()).context("the snapshot was left as it is")?;
        if new.entries == old.map_or(&[][..], |old| &old.entries) {
            *self = current;
        } else {
            atomic_file::write(&self.path, text.as_bytes())?;
            *self = Self::new(current.path, Some(new));
        }
        Ok(count)
    }
}

/// The races that no filter accounts for, whether or not `outcome` has been checked.
fn occurrences(snapshot: &Snapshot, outcome: &Outcome) -> Occurrences {
    let tests = TestsRun::of(outcome);
    let is_recorded = |race: &&Race| race.suppressed_by.as_ref().is_some_and(|by| by.rule == RULE);
    let mut occurrences = Occurrences::new();
    for race in outcome
        .races
        .iter()
        .filter(|race| !race.is_nameless())
        .chain(outcome.suppressed.iter().filter(is_recorded))
    {
        occurrences.entry(snapshot.identity_of(race)).or_default().extend(tests.showing(race));
    }
    occurrences
}
