//! Decides whether a failure in a first run counts. It does, unless it can be shown to be of our making.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::base::interrupt;
use crate::hunt::data::{Exit, Job, TOGETHER};
use crate::hunt::services::{RunOptions, Runner};
use crate::model::Status;
use crate::run::{Need, Permit};

/// How often a failure is given the chance to come again, or to stay away.
const TRIES: usize = 2;
/// Of two tests that collide, the later one fails. So the neighbours get ever more time to come first.
const HEAD_STARTS_MS: [u64; 3] = [0, 50, 250];

pub(super) enum Cause {
    Test,
    /// It goes with the detector off, and comes again with it on or is explained by its cost.
    Detector,
    /// It passes alone, and fails beside a binary that `cargo test` would not have run at the same time.
    Neighbour,
}

pub(super) struct Judge<'r, 'a>(pub(super) &'r Runner<'a>);

impl<'a> Judge<'_, 'a> {
    /// `failures` are of `job`, which ran beside `neighbours`. Their outputs may be made more telling.
    pub(super) fn retry(
        &self,
        job: &Job<'a>,
        failures: &mut HashMap<&'a str, Exit>,
        neighbours: &BTreeSet<usize>,
    ) -> Result<HashMap<&'a str, Cause>> {
        let mut causes: HashMap<&str, Cause> = failures.keys().map(|&test| (test, Cause::Test)).collect();
        let may_be_ours =
            |test: &&str| failures.get(test).is_some_and(|exit| !exit.is_fatal || lost_a_port(exit));
        let doubtful: Vec<&str> = job.tests.iter().copied().chain([TOGETHER]).filter(may_be_ours).collect();
        if doubtful.is_empty() || self.0.hunt.is_interactive || interrupt::is_requested() {
            return Ok(causes);
        }
        // Keeping the others waiting through a hang would cost more than it tells.
        let only_hangs = doubtful.iter().all(|test| failures[test].status == Status::TimedOut);
        let permit = self.0.admit(if only_hangs { Need::Share(0) } else { Need::Exclusive });
        let off = RunOptions::control();
        let alone = |test| job.alone(test);
        let mut open = Vec::new();
        for test in doubtful {
            // Tests that hang only together have had their time.
            let hangs_together = test == TOGETHER && failures[test].status == Status::TimedOut;
            if hangs_together && !failures[test].may_be_slow {
                continue;
            }
            let start = Instant::now();
            match self.failing(&alone(test), off, &permit)?.remove(test) {
                // Alone, it also shows what it printed past libtest's capture.
                Some(again) if again.status == failures[test].status => _ = failures.insert(test, again),
                Some(_) => {}
                None if failures[test].may_be_slow
                    && self.0.hunt.effort.explains_timeout(start.elapsed()) =>
                {
                    let advice =
                        "\nIt is slow, and only its start was checked. Raise --timeout to check it all.\n";
                    failures.entry(test).and_modify(|exit| exit.output += advice);
                    causes.insert(test, Cause::Detector);
                }
                None if hangs_together => {}
                None => open.push(test),
            }
        }
        let mut settle = |open: &mut Vec<&'a str>, cause: fn() -> Cause, holds: &dyn Fn(&str) -> bool| {
            causes.extend(open.extract_if(.., |test| holds(test)).map(|test| (test, cause())));
        };
        settle(&mut open, || Cause::Neighbour, &|test| {
            !neighbours.is_empty() && lost_a_port(&failures[test])
        });
        let mut stages: Vec<Job<'_>> =
            open.iter().filter(|_| job.tests.len() > 1).map(|&test| alone(test)).collect();
        stages.push(job.clone());
        for stage in stages {
            let holds =
                |test: &&str| stage.tests.contains(test) || (*test == TOGETHER && stage.tests.len() > 1);
            let mut again = HashSet::new();
            for _ in 0..TRIES {
                if open.iter().copied().filter(holds).any(|test| !again.contains(test)) {
                    again.extend(self.failing(&stage, RunOptions::default(), &permit)?.into_keys());
                }
            }
            for _ in 0..TRIES {
                if open.iter().any(|test| again.contains(test)) {
                    let stays = self.failing(&stage, off, &permit)?;
                    settle(&mut open, || Cause::Test, &|test| stays.contains_key(test));
                }
            }
            settle(&mut open, || Cause::Detector, &|test| again.contains(test));
        }
        for head_start in HEAD_STARTS_MS.map(Duration::from_millis) {
            if !open.is_empty() && !neighbours.is_empty() {
                let victims = if open.contains(&TOGETHER) { job.clone() } else { job.only(open.clone()) };
                let again = self.failing_beside(&victims, neighbours, head_start, &permit)?;
                settle(&mut open, || Cause::Neighbour, &|test| again.contains(test));
            }
        }
        for (_, exit) in failures.iter_mut().filter(|(test, _)| open.contains(test)) {
            exit.output += "\nIt passed when it was run again.\n";
        }
        if interrupt::is_requested() {
            causes.values_mut().for_each(|cause| *cause = Cause::Test);
        }
        Ok(causes)
    }

    /// The tests that fail in one run, and [`TOGETHER`] if the process fails and no test does.
    fn failing(
        &self,
        job: &Job<'a>,
        options: RunOptions<'_>,
        permit: &Permit<'_>,
    ) -> Result<HashMap<&'a str, Exit>> {
        let Some(mut seen) = self.0.run(job, options, permit)? else { return Ok(HashMap::new()) };
        seen.tests.retain(|_, exit| exit.is_failure());
        if seen.tests.is_empty() && seen.process.is_failure() {
            seen.tests.insert(TOGETHER, seen.process);
        }
        Ok(seen.tests)
    }

    /// Runs `job` over and over while the neighbours run once, so that any two of their tests meet.
    fn failing_beside(
        &self,
        job: &Job<'a>,
        neighbours: &BTreeSet<usize>,
        head_start: Duration,
        permit: &Permit<'_>,
    ) -> Result<HashSet<&'a str>> {
        let off = RunOptions::control();
        let are_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for neighbour in neighbours.iter().map(|&index| Runner::new(self.0.hunt, index)) {
                    let whole = Job::new(&neighbour.program.launch, Vec::new());
                    _ = crate::run::Trial { tests: None, ..neighbour.trial(&whole, off) }
                        .run(|_, _| (), |_| ());
                }
                are_done.store(true, Relaxed);
            });
            std::thread::sleep(head_start);
            let mut failing = HashSet::new();
            loop {
                failing.extend(self.failing(job, off, permit)?.into_keys());
                if are_done.load(Relaxed)
                    || interrupt::is_requested()
                    || job.tests.iter().all(|test| failing.contains(test))
                {
                    return Ok(failing);
                }
            }
        })
    }
}

fn lost_a_port(exit: &Exit) -> bool {
    ["AddrInUse", "Address already in use"].iter().any(|words| exit.output.contains(words))
}
