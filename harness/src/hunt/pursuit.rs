//! Shares out a binary's further runs: to its suspects first, then to its tests with threads, in turns.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcsan_presets::Key;

use super::binary::{Binary, TOGETHER};
use super::effort::{Budget, Spent};
use super::first::FirstRuns;
use super::job::Job;
use super::leads::Leads;
use super::machine::{lock, processors};
use super::memory::Memory;
use super::parallel::in_parallel;
use super::quarry::Quarry;
use super::stress::Stress;
use crate::base::interrupt;
use crate::evidence::naming::thread_name;
use crate::model::{Disturbance, Status, TestResult};

/// About what it takes to start a process, which a test's time among the others does not hold.
const PROCESS_TIME: Duration = Duration::from_millis(3);

/// A test is timed by libtest's output, which we may be late to read.
const TIMING_ERROR: Duration = Duration::from_millis(100);

/// The lowest goes first: whether it lacks an unordered suspect, its runs, whether it lacks any
/// suspect, its cost, and its place.
type Turn = (bool, u32, bool, Duration, usize);

#[derive(Default)]
struct Queue<'a> {
    waiting: BTreeMap<Turn, Quarry<'a>>,
    done: Vec<(usize, Quarry<'a>)>,
    running: usize,
    /// The clock stands while no run is under way, as when other binaries have the machine.
    used: Duration,
    running_since: Option<Instant>,
}

impl<'a> Queue<'a> {
    fn push(&mut self, place: usize, quarry: Quarry<'a>) {
        let (leads, spent) = (&quarry.leads, &quarry.spent);
        self.waiting.insert(
            (!leads.has_untried(true), spent.runs, !leads.has_untried(false), spent.last_run, place),
            quarry,
        );
    }

    fn used(&self) -> Duration {
        self.used + self.running_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    fn set_running(&mut self, running: usize) {
        (self.used, self.running_since, self.running) =
            (self.used(), (running > 0).then(Instant::now), running);
    }
}

impl<'a> Binary<'a> {
    /// `job_of` gives the job of one test, and `whole` is that of all, if they can share a process.
    pub(super) fn pursue(
        &self,
        first: FirstRuns<'a>,
        whole: Option<Job<'a>>,
        job_of: impl Fn(&'a str) -> Job<'a>,
    ) -> Result<Vec<TestResult>> {
        let hunt = self.hunt;
        let owner = (self.program.id.as_str(), hunt.config.preset());
        let mut memory = Memory::load(hunt.output, &self.program.launch.executable, owner, hunt.fresh);
        let is_sound = |test: &TestResult| {
            test.status == Status::Passed
                && test.name != TOGETHER
                && test.under_delays.as_ref().is_none_or(|trouble| trouble.status != Status::TimedOut)
        };
        let sound: HashSet<&str> =
            first.tests.iter().filter(|tried| is_sound(&tried.result)).map(|tried| tried.name).collect();
        let whole = whole.and_then(|whole| {
            let is_ignored: HashSet<&str> = first
                .tests
                .iter()
                .filter(|tried| tried.result.status == Status::Ignored)
                .map(|tried| tried.name)
                .collect();
            let tests =
                whole.tests.iter().copied().filter(|test| sound.contains(test) || is_ignored.contains(test));
            whole.only(tests.collect()).split().into_iter().next()
        });
        // Only the strict rules have a proof by order.
        let by_luck = first
            .tests
            .iter()
            .filter(|test| test.has_threads && !(hunt.scouts() && hunt.config.flag(Key::Strict)));
        let budget = hunt.effort.budget(first.elapsed, hunt.programs.len(), by_luck.count());
        let mut queue = Queue::default();
        for (place, quarry) in
            self.quarries(first, whole.as_ref(), job_of, &mut memory).into_iter().enumerate()
        {
            if self.is_due(&quarry, budget, Duration::ZERO) {
                queue.push(place, quarry)
            } else {
                queue.done.push((place, quarry))
            }
        }
        // A stall that spins needs a second processor for its partner.
        let spins = hunt.config.number(Key::StallBudgetPercent) == 0;
        let at_once = if spins { processors().div_ceil(2) } else { hunt.machine.most_runs() };
        let workers = queue.waiting.len().min(self.asked_threads.unwrap_or(at_once));
        let queue = Mutex::new(queue);
        in_parallel(&vec![(); workers], workers, |()| self.work(&queue, whole.as_ref(), budget))?;
        let Queue { waiting, mut done, .. } = std::mem::take(&mut *lock(&queue));
        done.extend(waiting.into_iter().map(|(turn, quarry)| (turn.4, quarry)));
        done.sort_by_key(|&(place, _)| place);
        self.weaken(done.iter().map(|(_, quarry)| quarry))?;
        let mut results = Vec::new();
        for (_, quarry) in done {
            self.note_unproven(&quarry);
            let Quarry { result, leads, spent, .. } = quarry;
            memory.keep(&result.name, leads.into_memory());
            results.push(TestResult { runs: spent.runs, seconds: spent.time.as_secs_f64(), ..result });
        }
        let together = results.iter().position(|result| result.name == TOGETHER).map(|at| results.remove(at));
        let news = together.and_then(|together| self.news_of(together, &results));
        results.extend(news);
        memory.save();
        Ok(results)
    }

    /// The tests together are listed only if they fail in a way that none does alone.
    fn news_of(&self, together: TestResult, alone: &[TestResult]) -> Option<TestResult> {
        let Some(trouble) = &together.under_delays else {
            return Some(together).filter(|result| result.status.is_failure());
        };
        if alone.iter().filter_map(|test| test.under_delays.as_ref()).any(|own| own.status == trouble.status)
        {
            return None;
        }
        if !together.status.is_failure() {
            let (id, Disturbance { seed, output, .. }) = (&self.program.id, trouble);
            self.hunt.warn(format!("the tests of {id} pass undisturbed, but not together under the detector's delays (--seed {seed})\n{output}"));
            return None;
        }
        Some(together)
    }

    /// One for each test, and one for the races between them.
    fn quarries(
        &self,
        first: FirstRuns<'a>,
        whole: Option<&Job<'a>>,
        job_of: impl Fn(&'a str) -> Job<'a>,
        memory: &mut Memory,
    ) -> Vec<Quarry<'a>> {
        let mut quarry = |job, result: TestResult, elapsed| Quarry {
            job,
            leads: Leads::new(memory.take(&result.name)),
            spent: Spent {
                runs: result.runs,
                time: elapsed,
                first_run: elapsed,
                baseline: elapsed,
                last_run: elapsed + PROCESS_TIME,
                ..Spent::default()
            },
            is_solitary: false,
            is_closed: [Status::Ignored, Status::TimedOut].contains(&result.status)
                || result.runs == 0
                || result.under_delays.as_ref().is_some_and(|trouble| trouble.status == Status::TimedOut),
            result,
        };
        let (mut quarries, mut places) = (Vec::new(), HashMap::new());
        for tried in first.tests {
            let mut new = quarry(job_of(tried.name), tried.result, tried.elapsed);
            (new.spent.has_threads, new.spent.shares_memory) =
                (tried.has_threads, tried.has_threads && tried.may_share_memory);
            (new.is_solitary, new.is_closed) = (tried.is_solitary, new.is_closed || tried.name == TOGETHER);
            places.insert(tried.name, quarries.len());
            quarries.push(new);
        }
        if let Some(whole) = whole.filter(|whole| whole.at_once() > 1 && !places.contains_key(TOGETHER)) {
            let result = TestResult { runs: 1, ..self.result(TOGETHER, Status::Passed) };
            let mut together = quarry(whole.clone(), result, first.elapsed);
            // With the clocks, only a suspect between two tests is a reason to run them together again.
            together.spent.has_threads = !self.hunt.scouts();
            places.insert(TOGETHER, quarries.len());
            quarries.push(together);
        }
        for (alone, suspect, modules) in first.suspects {
            let roots = [suspect.first, suspect.second].map(|side| thread_name(&side.root_name));
            let owners = match (alone, self.roll.behind(&roots)) {
                (Some(test), _) => vec![test],
                (None, tests) if tests.len() == 1 || (roots[0] == roots[1] && !tests.is_empty()) => tests,
                _ => vec![TOGETHER],
            };
            for &place in owners.iter().filter_map(|owner| places.get(owner)) {
                // A gap counts from its site's first use in the process, which may have been by another test.
                let longest_gap = first.elapsed.min(quarries[place].spent.first_run + TIMING_ERROR);
                quarries[place].note(&suspect, &modules, longest_gap, Stress::default());
            }
        }
        // It will mostly run two tests at a time.
        if let Some(together) = places.get(TOGETHER).map(|&place| &mut quarries[place]) {
            together.spent.shares_memory = together.leads.has_untried(false);
            together.spent.last_run =
                PROCESS_TIME + together.spent.last_run * 2 / together.job.tests.len().max(2) as u32;
            together.spent.time = together.spent.last_run;
        }
        quarries
    }

    fn is_due(&self, quarry: &Quarry<'_>, budget: Option<Budget>, used: Duration) -> bool {
        let Quarry { spent, leads, .. } = quarry;
        !quarry.is_closed
            && !interrupt::is_requested()
            && self.hunt.effort.wants_more(spent, self.hunt.scouts().then_some(leads))
            && budget.is_none_or(|budget| budget.allows(used, lock(&self.races).len(), spent, leads))
    }

    fn work(&self, queue: &Mutex<Queue<'a>>, whole: Option<&Job<'a>>, budget: Option<Budget>) -> Result<()> {
        loop {
            let Some(((.., place), mut quarry)) = lock(queue).waiting.pop_first() else { return Ok(()) };
            let is_due = |quarry: &Quarry<'_>| {
                let used = lock(queue).used();
                self.is_due(quarry, budget, used)
            };
            // The wait for the machine may use the budget up.
            let permit = is_due(&quarry).then(|| self.admit(quarry.need())).filter(|_| is_due(&quarry));
            let Some(permit) = permit else {
                lock(queue).done.push((place, quarry));
                continue;
            };
            let change_running = |change: isize| {
                let mut queue = lock(queue);
                let running = queue.running.saturating_add_signed(change);
                queue.set_running(running);
            };
            change_running(1);
            let ran = self.run_again(&mut quarry, whole, permit);
            change_running(-1);
            lock(queue).push(place, quarry);
            ran?;
        }
    }
}
