//! Makes sure of a schedule that has gone wrong, and makes it as short as it can be.

use std::time::{Duration, Instant};

use super::executor::{Account, Executor, Run, is_stale_read};
use super::generator::with_patience;
use super::shrink::shrink;
use super::verdict::{Escape, Failure, Verdict};
use crate::base::interrupt;
use crate::model::schedule::Schedule;

/// A script of more decisions makes a longer word than the search that found it does.
const LONGEST_SCRIPT: usize = 200;
const MOST_CHECKED_STALE_READS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Confirmation {
    Confirmed,
    /// It fails only if time flies while threads spin or wait for the outside.
    Impatience,
    Refuted(Escape),
}

/// Replays a failure with no guess in the schedule. Nothing else may be running.
pub(crate) fn confirm(
    executor: &mut Executor<'_, '_>,
    schedule: &Schedule,
    failure: Failure,
    first_run: Duration,
) -> Confirmation {
    /// What depends on the outside need not repeat every time.
    const TRIES_WITH_OUTSIDE: usize = 5;
    let patient = with_patience(schedule, first_run);
    for _ in 0..TRIES_WITH_OUTSIDE {
        let run = executor.run(&patient);
        match run.verdict {
            Verdict::Failed(again) if again == failure => return Confirmation::Confirmed,
            Verdict::Escaped(escape) if escape != Escape::TooLong => return Confirmation::Refuted(escape),
            _ => {}
        }
        if run.summary.met_outside == 0 {
            break;
        }
    }
    match executor.run(schedule).verdict {
        Verdict::Passed | Verdict::Void | Verdict::Unfinished => Confirmation::Refuted(Escape::Unrepeatable),
        _ => Confirmation::Impatience,
    }
}

/// Returns a script that `goes_wrong` as `schedule` does, with as few decisions as could be found in the time, or
/// else `schedule`.
pub(crate) fn simplify(
    executor: &mut Executor<'_, '_>,
    schedule: &Schedule,
    time: Duration,
    goes_wrong: &dyn Fn(&Run) -> bool,
) -> Schedule {
    let (start, mut base) = (Instant::now(), schedule.scripted(Vec::new()));
    let mut attempt = |schedule: Schedule| {
        let run = executor.run(&schedule);
        goes_wrong(&run).then(|| executor.decisions(&run)).flatten()
    };
    let Some(script) = attempt(schedule.clone()).and_then(|script| attempt(base.scripted(script))) else {
        return schedule.clone();
    };
    let has_time = || start.elapsed() < time && !interrupt::is_requested();
    let mut script = shrink(script, |script| attempt(base.scripted(script)), has_time);
    // A thread that spins for long before it gives way only makes the story longer.
    let mut brief = base.clone();
    brief.request.spin_limit = 8;
    if let Some(taken) = attempt(brief.scripted(script.clone())).filter(|taken| taken.len() <= script.len()) {
        (script, base) = (taken, brief);
    }
    if script.len() > LONGEST_SCRIPT.max(schedule.preemptible.len()) {
        schedule.clone()
    } else {
        base.scripted(script)
    }
}

/// Runs the schedule with its steps logged, and tells its story. `None` if it no longer goes wrong.
pub(crate) fn narrate(
    executor: &mut Executor<'_, '_>,
    schedule: &Schedule,
    goes_wrong: &dyn Fn(&Run) -> bool,
) -> Option<(Account, Run)> {
    let stale: Vec<usize> =
        (0..schedule.script.len()).filter(|&index| is_stale_read(&schedule.script[index])).collect();
    let is_needed = |&index: &usize| {
        let mut without = schedule.clone();
        without.script.remove(index);
        !goes_wrong(&executor.run(&without))
    };
    let needed: Vec<bool> = if stale.len() <= MOST_CHECKED_STALE_READS {
        stale.iter().map(is_needed).collect()
    } else {
        Vec::new()
    };
    let logged = Executor::logged(schedule, executor.run(schedule).summary.steps);
    let run = Some(executor.run(&logged)).filter(|run| goes_wrong(run))?;
    Some((executor.account(&logged, &run, &needed), run))
}
