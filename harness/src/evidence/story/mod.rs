//! Tells a failing schedule as a story: a column for each thread, with only the steps that matter.

mod consistency;
mod fix;
mod named_step;
mod rows;
mod table;

use std::fmt::Write;

use kcsan_runtime::wire::schedule::{Action, WaitKind};

pub(crate) use self::named_step::NamedStep;
use self::named_step::ThreadNames;
use crate::model::stacks::short_name;

/// Of the threads that are stuck, so many are shown.
const MOST_STUCK: usize = 16;
const MOST_FRAMES: usize = 12;

/// `needed` says for each stale read, in order, whether the failure goes away without it, as far as that was tried.
pub(crate) fn tell(test: &str, steps: &[NamedStep], is_whole: bool, needed: &[bool]) -> String {
    let names = ThreadNames::of(steps).with_whole_name_of(test);
    let mut story = table::lay_out(&rows::select(steps, &names, needed), &names, is_whole);
    story.extend(fix::advice(steps).map(|advice| format!("\n{advice}")));
    story
}

/// Where each thread stands at a deadlock or an endless spin, and what it waits for.
pub(crate) fn stuck_threads(steps: &[NamedStep]) -> String {
    let names = ThreadNames::of(steps);
    let stuck = steps.iter().filter(|named| named.step.action == Action::STUCK && named.place().is_some());
    let mut text = String::new();
    for named in stuck.clone().take(MOST_STUCK) {
        let state = match WaitKind(named.step.detail) {
            WaitKind::NONE => "spins".into(),
            _ => rows::describe_wait(named, &names),
        };
        _ = writeln!(text, "\n{} {state}, at:", names.of_thread(named.step.thread));
        for frame in named.frames.iter().filter(|frame| !frame.is_std()).take(MOST_FRAMES) {
            _ = writeln!(text, " {} {}", short_name(frame), named_step::position(frame));
            text.extend(
                frame.source.iter().map(|source| format!("  {:>5} | {source}\n", frame.line.unwrap_or(0))),
            );
        }
    }
    text.extend(
        stuck.count().checked_sub(MOST_STUCK + 1).map(|more| format!("\nand {} more threads\n", more + 1)),
    );
    text
}
