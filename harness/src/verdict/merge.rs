//! Carries outcomes between jobs as JSON, and joins them into one.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::base::atomic_file;
use crate::model::Identity;
use crate::model::partition::Partition;
use crate::model::{Exploration, FilterUse, Outcome, Race, Status, TestResult, UnseenRace};

/// A warning that starts with this survives a merge only if every shard has it.
pub(crate) const NOTHING_CHECKED: &str = "nothing was checked";

impl Outcome {
    /// Writes what `--json` writes. A regular file is replaced atomically.
    pub fn write_json(&self, path: &Path) -> Result<()> {
        let mut json = serde_json::to_vec_pretty(self)?;
        json.push(b'\n');
        atomic_file::write(path, &json)
    }

    /// Reads what `--json` wrote.
    pub fn read_json(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            schema: u32,
        }
        let text = fs_err::read_to_string(path)?;
        let json = text.trim_start_matches('\u{feff}');
        let not_a_result = || format!("{} is not a result of `cargo kcsan --json`", path.display());
        let Header { schema } = serde_json::from_str(json).with_context(not_a_result)?;
        ensure!(
            schema == Self::SCHEMA,
            "{} has schema {schema}, and this version reads schema {}",
            path.display(),
            Self::SCHEMA
        );
        serde_json::from_str(json).with_context(not_a_result)
    }

    /// Joins shards, packages and presets into one outcome that lists each test and race once.
    ///
    /// The worst result wins: a race that is new under one preset is new, and a test that failed
    /// under one failed. `preset` lists the presets, separated by commas, and `seed` is the first
    /// shard's.
    ///
    /// # Errors
    ///
    /// If there are no shards, or one of a partition is missing for a preset and set of packages.
    pub fn merge(mut shards: Vec<Self>) -> Result<Self> {
        ensure!(!shards.is_empty(), "there are no results to merge");
        ensure_complete(&shards)?;
        // The result must not depend on the order in which jobs finished.
        shards.sort_by_cached_key(|shard| {
            (shard.preset.clone(), shard.packages.clone(), shard.partition.clone())
        });

        let presets: BTreeSet<&str> = shards.iter().map(|shard| shard.preset.as_str()).collect();
        let mut merged = Self {
            schema: Self::SCHEMA,
            preset: Vec::from_iter(presets).join(","),
            seed: shards[0].seed,
            unseen: unseen_by_all(&shards),
            ..Self::default()
        };
        let all_name_packages = shards.iter().all(|shard| !shard.packages.is_empty());
        let is_idle = |warning: &String| warning.starts_with(NOTHING_CHECKED);
        let any_checked =
            shards.iter().any(|shard| !shard.tests.is_empty() && !shard.warnings.iter().any(is_idle));
        for shard in shards {
            merged.absorb(shard);
        }
        merged.warnings.retain(|warning| !(any_checked && is_idle(warning)));
        merged.packages.retain(|_| all_name_packages);
        merged.list_each_once();
        Ok(merged)
    }

    fn absorb(&mut self, shard: Self) {
        self.packages.extend(shard.packages);
        self.build_failed |= shard.build_failed;
        self.interrupted |= shard.interrupted;
        self.tests.extend(shard.tests);
        self.races.extend(shard.races);
        self.suppressed.extend(shard.suppressed);
        self.suspects.extend(shard.suspects);
        self.filters.extend(shard.filters);
        self.warnings.extend(shard.warnings);
        self.checked.runs += shard.checked.runs;
        self.checked.watchpoints += shard.checked.watchpoints;
        self.checked.dropped += shard.checked.dropped;
        self.checked.has_unchecked_orderings |= shard.checked.has_unchecked_orderings;
        self.checked.relaxed_conflicts.extend(shard.checked.relaxed_conflicts);
        self.checked.not_instrumented.extend(shard.checked.not_instrumented);
    }

    fn list_each_once(&mut self) {
        let new: BTreeSet<&String> = self.races.iter().map(|race| &race.id).collect();
        let new_elsewhere: Vec<Race> =
            self.suppressed.extract_if(.., |race| new.contains(&race.id)).collect();
        self.races.extend(new_elsewhere);
        for races in [&mut self.races, &mut self.suppressed] {
            unite(races, |race| race.id.clone(), join_races);
        }
        unite(&mut self.tests, |test| (test.binary.clone(), test.name.clone()), join_tests);
        unite(
            &mut self.filters,
            |filter| filter.rule.clone(),
            |kept: &mut FilterUse, other| kept.hits += other.hits,
        );
        unite(
            &mut self.suspects,
            |suspect| {
                let places = suspect.frames.iter().map(|frame| (frame.function.clone(), frame.line));
                (suspect.test.clone(), places.collect::<Vec<_>>())
            },
            |_, _| (),
        );
        for names in [&mut self.packages, &mut self.warnings, &mut self.checked.not_instrumented] {
            names.sort_unstable();
            names.dedup();
        }
    }
}

fn ensure_complete(shards: &[Outcome]) -> Result<()> {
    /// A wrong count in one file must not fill the screen.
    const MOST_NAMED: usize = 8;
    let mut present: BTreeMap<(&str, &[String], _, u64), BTreeSet<u64>> = BTreeMap::new();
    for shard in shards {
        let Some(partition) = &shard.partition else { continue };
        let Partition { scheme, index, count } = partition.parse()?;
        present.entry((&shard.preset, &shard.packages, scheme, count)).or_default().insert(index);
    }
    let mut gaps = Vec::new();
    for ((preset, packages, scheme, count), indices) in present {
        let mut absent = (1..=count).filter(|index| !indices.contains(index));
        let named: Vec<String> = absent
            .by_ref()
            .take(MOST_NAMED)
            .map(|index| Partition { scheme, index, count }.to_string())
            .collect();
        if !named.is_empty() {
            let more = if absent.next().is_some() { " and more" } else { "" };
            let packages: String = packages.iter().map(|package| format!(" --package {package}")).collect();
            gaps.push(format!("{}{more} of --preset {preset}{packages}", named.join(", ")));
        }
    }
    ensure!(gaps.is_empty(), "shards are missing: {}", gaps.join("; "));
    Ok(())
}

/// Each preset has its own snapshot, so only a shard of the same preset can show a race that another missed.
fn unseen_by_all(shards: &[Outcome]) -> Vec<UnseenRace> {
    let mut shown = BTreeSet::new();
    for shard in shards {
        let races = shard.races.iter().chain(&shard.suppressed);
        shown.extend(races.map(|race| (&shard.preset, Identity::of(race).id())));
    }
    let mut unseen = Vec::new();
    for shard in shards {
        unseen.extend(
            shard.unseen.iter().filter(|race| !shown.contains(&(&shard.preset, race.id.clone()))).cloned(),
        );
    }
    unite(&mut unseen, |race| race.id.clone(), |kept, other| kept.required |= other.required);
    unseen
}

/// Sorts `items` by `key`, and joins those with equal keys into the first of them.
fn unite<T, K: Ord>(items: &mut Vec<T>, key: impl Fn(&T) -> K, join: impl Fn(&mut T, T)) {
    let mut by_key = BTreeMap::new();
    for item in items.drain(..) {
        match by_key.entry(key(&item)) {
            Entry::Occupied(mut kept) => join(kept.get_mut(), item),
            Entry::Vacant(place) => {
                place.insert(item);
            }
        }
    }
    items.extend(by_key.into_values());
}

fn join_races(kept: &mut Race, other: Race) {
    kept.tests.extend(other.tests);
    kept.tests.sort_unstable();
    kept.tests.dedup();
}

fn join_tests(kept: &mut TestResult, other: TestResult) {
    kept.races.extend(other.races);
    kept.races.sort_unstable();
    kept.races.dedup();
    kept.runs += other.runs;
    kept.seconds += other.seconds;
    kept.under_delays = kept.under_delays.take().or(other.under_delays);
    kept.exploration = kept.exploration.take().into_iter().chain(other.exploration).reduce(join_explorations);
    let is_worse = kept.status == Status::Ignored || (other.status.is_failure() && !kept.status.is_failure());
    // The schedule of a failed test must be that of its output.
    if is_worse || (kept.schedule.is_none() && !kept.status.is_failure()) {
        (kept.schedule, kept.story) = (other.schedule, other.story);
    }
    if is_worse {
        (kept.status, kept.output) = (other.status, other.output);
    }
}

/// Two jobs may have tried the same schedules, so their distinct ones do not add up.
fn join_explorations(one: Exploration, other: Exploration) -> Exploration {
    Exploration {
        schedules: one.schedules.saturating_add(other.schedules),
        distinct: one.distinct.max(other.distinct),
        new_ones_still_came: one.new_ones_still_came || other.new_ones_still_came,
        depends_on_outside: one.depends_on_outside || other.depends_on_outside,
        not_explored: one.not_explored.or(other.not_explored),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Verdict;
    use crate::model::samples::{outcome, race};

    fn shard(preset: &str, partition: &str, test: &str, races: Vec<Race>) -> Outcome {
        Outcome { preset: preset.into(), partition: Some(partition.into()), ..outcome(&[test], races) }
    }

    fn complaint(shards: Vec<Outcome>) -> String {
        Outcome::merge(shards).unwrap_err().to_string()
    }

    #[test]
    fn shards_in_any_order_merge_into_what_one_run_gives() {
        let first = shard("strict", "hash:1/2", "two", vec![race("a", &["two"])]);
        let second = shard("strict", "hash:2/2", "one", vec![race("a", &["one"])]);
        let whole = outcome(&["one", "two"], vec![race("a", &["one", "two"])]);
        assert_eq!(Outcome::merge(vec![first.clone(), second.clone()]).unwrap(), whole);
        assert_eq!(Outcome::merge(vec![second, first]).unwrap(), whole);
    }

    #[test]
    fn neither_another_preset_nor_another_package_fills_a_gap() {
        let first = shard("strict", "hash:1/2", "one", vec![]);
        assert_eq!(
            complaint(vec![first.clone(), first.clone(), shard("kernel", "hash:2/2", "two", vec![])]),
            "shards are missing: hash:1/2 of --preset kernel; hash:2/2 of --preset strict"
        );
        let second = Outcome { packages: vec!["b".into()], ..shard("strict", "hash:2/2", "two", vec![]) };
        assert!(complaint(vec![first, second]).ends_with("; hash:1/2 of --preset strict --package b"));
    }

    #[test]
    fn shards_of_two_schemes_do_not_complete_each_other() {
        let shards = ["hash:1/2", "count:2/2"].map(|partition| shard("strict", partition, "one", vec![]));
        assert!(
            complaint(shards.into()).ends_with("hash:2/2 of --preset strict; count:1/2 of --preset strict")
        );
    }

    #[test]
    fn nothing_was_checked_only_if_no_shard_checked_anything() {
        let idle = Outcome { warnings: vec![format!("{NOTHING_CHECKED}: why")], ..outcome(&["one"], vec![]) };
        let warnings = |other| Outcome::merge(vec![idle.clone(), other]).unwrap().warnings;
        assert_eq!(warnings(idle.clone()), idle.warnings);
        assert!(warnings(outcome(&["two"], vec![])).is_empty());
    }

    #[test]
    fn nonsense_is_refused() {
        assert_eq!(complaint(vec![]), "there are no results to merge");
        assert!(complaint(vec![shard("strict", "hash:3/2", "one", vec![])]).contains("`hash:3/2`"));
        assert!(complaint(vec![shard("strict", "hash:1/99999999999", "one", vec![])]).contains(" and more "));
    }

    #[test]
    fn the_worst_preset_decides() {
        let mut lenient = shard("permissive", "hash:1/1", "one", vec![]);
        lenient.suppressed.push(race("a", &["two"]));
        let mut strict = shard("strict", "hash:1/1", "one", vec![race("a", &["one"])]);
        strict.tests[0].status = Status::TimedOut;
        let merged = Outcome::merge(vec![lenient, strict]).unwrap();
        assert_eq!(merged.preset, "permissive,strict");
        assert_eq!((merged.races, merged.suppressed), (vec![race("a", &["one", "two"])], vec![]));
        assert_eq!(
            (merged.tests.len(), merged.tests[0].status, merged.tests[0].runs),
            (1, Status::TimedOut, 2)
        );
    }

    #[test]
    fn a_failure_keeps_its_schedule_and_the_schedules_add_up() {
        let explored = |preset, status, word: &str| {
            let mut shard = shard(preset, "hash:1/1", "one", vec![]);
            let test = &mut shard.tests[0];
            (test.status, test.schedule, test.story) = (status, Some(word.into()), Some(word.to_uppercase()));
            test.exploration = Some(Exploration { schedules: 10, distinct: 3, ..Exploration::default() });
            shard
        };
        let shards = vec![
            explored("strict", Status::Passed, "races"),
            explored("weak-memory", Status::Failed, "fails"),
        ];
        let test = Outcome::merge(shards).unwrap().tests.remove(0);
        assert_eq!((test.schedule.as_deref(), test.story.as_deref()), (Some("fails"), Some("FAILS")));
        assert_eq!(test.exploration.map(|it| (it.schedules, it.distinct)), Some((20, 3)));
    }

    #[test]
    fn a_required_race_may_show_in_any_shard_of_its_preset() {
        let verdict_when_shown_under = |preset| {
            let (mut missed, mut showed) = (outcome(&["one"], vec![]), outcome(&["two"], vec![]));
            missed.unseen.push(UnseenRace { id: race("a", &[]).id, title: "a".into(), required: true });
            showed.suppressed.push(race("a", &["two"]));
            Outcome::merge(vec![missed, Outcome { preset, ..showed }]).unwrap().verdict()
        };
        assert_eq!(verdict_when_shown_under("strict".into()), Verdict::Clean);
        assert_eq!(verdict_when_shown_under("kernel".into()), Verdict::Race);
    }

    #[test]
    fn json_reads_back_and_other_files_are_named() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("result.json");
        let written = outcome(&["one"], vec![race("a", &["one"])]);
        written.write_json(&path).unwrap();
        assert_eq!(Outcome::read_json(&path).unwrap(), written);
        for (text, expected) in
            [("{\"schema\": 2}", "result.json has schema 2"), ("{", "result.json is not a result")]
        {
            std::fs::write(&path, text).unwrap();
            assert!(Outcome::read_json(&path).unwrap_err().to_string().contains(expected));
        }
    }
}
