//! The atomic orderings of the selected packages, and what is known of each so far.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result};
use cargo_metadata::Artifact;
use kcsan_runtime::wire::{AtomicSite, Operation, Order, Target};

use crate::build::mir_of;
use crate::config::project::Project;
use crate::evidence::naming::Namer;
use crate::evidence::orderings::{self, Half, Place};
use crate::model::{AtomicOrdering, Frame, OrderingStatus, Race};
use crate::run::{cores, in_parallel, lock};

pub(crate) struct OrderingTable {
    /// The directories of the workspace's packages and of what was built, each with whether it counts.
    directories: Vec<(PathBuf, bool)>,
    /// The orderings that calls in Rust name.
    choices: Mutex<BTreeMap<Place, Vec<Order>>>,
    entries: Mutex<BTreeMap<Half, AtomicOrdering>>,
    /// The calls that are compiled only for tests, if the user wants them left out.
    excluded: BTreeSet<Place>,
}

impl OrderingTable {
    pub(crate) fn new(project: &Project, artifacts: &[Artifact], excludes_tests: bool) -> Result<Self> {
        let mut directories = project.member_directories();
        directories.extend(project.output.strip_prefix(&project.root).map(|built| (built.to_owned(), false)));
        let mut table = Self {
            directories,
            choices: Mutex::default(),
            entries: Mutex::default(),
            excluded: BTreeSet::new(),
        };
        let outside_tests = Mutex::new(BTreeSet::new());
        let of_members: Vec<_> =
            artifacts.iter().filter(|built| project.manifest_of(&built.package_id).is_some()).collect();
        in_parallel(&of_members, cores(), |built| {
            let choices_of = |without_tests| {
                let mir = mir_of(built, without_tests).context("cannot list the atomic operations")?;
                anyhow::Ok(orderings::in_mir(&mir, &project.root))
            };
            let target = &built.target;
            if excludes_tests && !(target.is_test() || target.is_bench() || target.is_example()) {
                let choices = choices_of(built.profile.test)?;
                lock(&outside_tests).extend(choices.into_iter().map(|choice| choice.place));
            }
            let choices = choices_of(false)?;
            let mut halves: Vec<Half> = choices.iter().flat_map(|choice| choice.halves.clone()).collect();
            lock(&table.choices).extend(choices.into_iter().map(|choice| (choice.place, choice.orders)));
            halves.extend(
                built.executable.iter().flat_map(|file| orderings::in_c(file.as_ref(), &project.root)),
            );
            halves.retain(|half| table.owns(&half.place));
            lock(&table.entries).extend(halves.into_iter().map(|half| (half, AtomicOrdering::default())));
            Ok(())
        })?;
        if excludes_tests {
            let outside_tests = lock(&outside_tests);
            table.excluded =
                lock(&table.choices).keys().filter(|place| !outside_tests.contains(place)).cloned().collect();
            lock(&table.entries).retain(|half, _| table.owns(&half.place));
        }
        Ok(table)
    }

    fn owns(&self, place: &Place) -> bool {
        let file = Path::new(&place.file);
        let holding = self
            .directories
            .iter()
            .filter(|(path, _)| file.starts_with(path) && file.is_absolute() == path.is_absolute());
        !self.excluded.contains(place)
            && holding.max_by_key(|(path, _)| path.as_os_str().len()).is_some_and(|&(_, counts)| counts)
    }

    /// The call that names the site's ordering. We skip a wrapper that only passes the ordering on.
    fn chooser(&self, site: &AtomicSite, callers: &[Frame]) -> Option<Place> {
        let place_of = |frame: &Frame| {
            Some(Place { file: frame.file.clone()?, line: frame.line?, column: frame.column.unwrap_or(0) })
        };
        let choices = lock(&self.choices);
        let orders_at = |frame: &Frame| choices.get(&place_of(frame)?);
        let names_one = |frame: &Frame| {
            let line = frame.source.as_deref().unwrap_or_default();
            orders_at(frame).is_some()
                || ["Acquire", "Release", "AcqRel", "SeqCst"].iter().any(|name| line.contains(name))
        };
        let naming = callers.iter().find(|frame| names_one(frame));
        let passing =
            naming.filter(|frame| orders_at(frame).is_some_and(|orders| orders.contains(&site.order)));
        // A doctest's own code is no part of the package.
        place_of(passing.or(callers.first()).filter(|frame| !frame.function.starts_with("rust_out::"))?)
    }

    /// Returns the halves of the site's ordering, each with the bit that weakens it there.
    pub(crate) fn reach(&self, site: &AtomicSite, callers: &[Frame]) -> Option<Vec<(Half, u32)>> {
        let place = self.chooser(site, callers).filter(|place| self.owns(place))?;
        let entries = lock(&self.entries);
        let reach = |half: Half| {
            // `fetch_update` loads with the ordering that its compare-exchange fails with.
            let as_failure = Half { bit: Target::FAILURE_HALF, ..half.clone() };
            let is_fetch = site.operation == Operation::LOAD
                && half.bit == Target::ACQUIRE_HALF
                && entries.contains_key(&as_failure);
            let (bit, half) = (half.bit, if is_fetch { as_failure } else { half });
            (half, bit)
        };
        Some(
            orderings::halves(&place, site.operation, [site.order, site.failure_order])
                .into_iter()
                .map(reach)
                .collect(),
        )
    }

    pub(crate) fn note_run(&self, half: &Half) {
        let mut entries = lock(&self.entries);
        let status = &mut entries.entry(half.clone()).or_default().status;
        if *status == OrderingStatus::NotRun {
            *status = OrderingStatus::Untested;
        }
    }

    pub(crate) fn is_needed(&self, half: &Half) -> bool {
        lock(&self.entries).get(half).is_some_and(|entry| entry.status == OrderingStatus::Needed)
    }

    /// With no `race`, the test fails without it.
    pub(crate) fn note_needed(&self, half: &Half, test: &str, race: Option<&Race>) {
        let accesses =
            race.iter().flat_map(|race| &race.accesses).filter_map(|access| access.top().cloned()).collect();
        let entry = AtomicOrdering {
            status: OrderingStatus::Needed,
            test: Some(test.into()),
            accesses,
            ..AtomicOrdering::default()
        };
        // Tests end in any order, and the list should not depend on that.
        let mut entries = lock(&self.entries);
        let known = entries.entry(half.clone()).or_default();
        if known.test.as_deref().is_none_or(|known| test < known) {
            *known = entry;
        }
    }

    /// How many are needed, and how many there are.
    pub(crate) fn counts(&self) -> (usize, usize) {
        let entries = lock(&self.entries);
        (entries.values().filter(|entry| entry.status == OrderingStatus::Needed).count(), entries.len())
    }

    pub(crate) fn sorted(&self, namer: &mut Namer) -> Vec<AtomicOrdering> {
        let complete = |(half, entry): (&Half, &AtomicOrdering)| {
            let Place { file, line, column } = half.place.clone();
            let mut frame = Frame { file: Some(file.clone()), line: Some(line), ..Frame::default() };
            namer.quote(&mut frame);
            let (ordering, half) = (half.ordering.into(), half.name().into());
            AtomicOrdering { file, line, column, ordering, half, source: frame.source, ..entry.clone() }
        };
        lock(&self.entries).iter().map(complete).collect()
    }
}
