//! Chooses the steps that matter, and words each.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use kcsan_runtime::wire::schedule::{Action, Step, SwitchReason, WaitKind};
use kcsan_runtime::wire::{Operation, Order};

use super::named_step::{NamedStep, ThreadNames, position};
use crate::model::Frame;

/// One source line that a thread has run, or one remark on it.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Row {
    pub(super) thread: u32,
    /// The position and the text of the line. A remark has none.
    pub(super) line: Option<String>,
    pub(super) events: Vec<String>,
    /// It is shown however long the story is.
    pub(super) is_vital: bool,
}

pub(super) fn order_name(order: Order) -> &'static str {
    match order.base() {
        Order::RELAXED => "Relaxed",
        Order::RELEASE => "Release",
        Order::ACQ_REL => "AcqRel",
        Order::SEQ_CST => "SeqCst",
        _ => "Acquire",
    }
}

fn value(number: u64) -> String {
    if number < 1 << 16 { number.to_string() } else { format!("{number:#x}") }
}

fn line_of(frame: &Frame) -> String {
    format!("{}  {}", position(frame), frame.source.as_deref().unwrap_or(&frame.function))
}

pub(super) fn describe_wait(named: &NamedStep, names: &ThreadNames) -> String {
    let within = named.std_call().map_or(String::new(), |call| format!(" in {call}"));
    let address = named.step.address;
    match WaitKind(named.step.detail) {
        WaitKind::JOIN => format!("waits for {} to end", names.of_thread(named.step.other)),
        WaitKind::SLEEP => "sleeps".into(),
        WaitKind::INPUT => format!("waits for the kernel{within}"),
        WaitKind::WATCHPOINT => "is held at a watchpoint".into(),
        WaitKind::LOCK => format!("waits for the lock at {address:#x}"),
        WaitKind::CONDITION => format!("waits for a signal on the condition at {address:#x}"),
        WaitKind::BARRIER => format!("waits at the barrier at {address:#x}"),
        _ => format!("waits{within} for a wake at {address:#x}"),
    }
}

fn describe_atomic(named: &NamedStep) -> String {
    let Step { operation, found, written, detail, .. } = named.step;
    let (found, written) = (value(found), value(written));
    match operation {
        Operation::FAILED_COMPARE_EXCHANGE if detail != 0 => {
            format!("FAILS SPURIOUSLY, though it finds {found}")
        }
        _ if detail == 0
            && let Some(call) = named.std_call() =>
        {
            format!("calls {call}")
        }
        Operation::LOAD => format!("reads {found}"),
        Operation::STORE => format!("writes {written}"),
        Operation::FAILED_COMPARE_EXCHANGE => format!("fails, finding {found}"),
        _ => format!("changes {found} to {written}"),
    }
}

/// `steps` end with the load.
fn describe_stale_read(steps: &[NamedStep], names: &ThreadNames, is_needed: Option<bool>) -> Option<String> {
    let (load, earlier) = steps.split_last()?;
    let is_store = |named: &&NamedStep| {
        let Step { action, operation, address, .. } = named.step;
        action == Action::ATOMIC
            && address == load.step.address
            && operation.kind().has(kcsan_runtime::wire::Kind::WRITE)
    };
    let missed = earlier.iter().rev().filter(is_store).nth(load.step.detail as usize - 1).map(|store| {
        let place = store.place().map_or(String::new(), |frame| format!(" at {}", position(frame)));
        format!(
            ", and misses the {} that {} wrote{place}",
            value(store.step.written),
            names.of_thread(store.step.thread)
        )
    });
    let verdict = match is_needed {
        Some(true) => ". Without this, the failure goes away",
        Some(false) => ". It fails without this too",
        None => "",
    };
    Some(format!("STALE: reads {}{}{verdict}", value(load.step.found), missed.unwrap_or_default()))
}

/// `wait` is the thread's last one.
fn describe_switch(named: &NamedStep, wait: Option<&NamedStep>, names: &ThreadNames) -> String {
    let at = |word: &str| named.place().map_or(String::new(), |frame| format!(" {word} {}", line_of(frame)));
    match SwitchReason(named.step.detail) {
        SwitchReason::PREEMPTED => {
            format!("PREEMPTED{}", at(if named.is_bookkeeping() { "in" } else { "before" }))
        }
        SwitchReason::BLOCKED => wait.map_or("waits".into(), |wait| describe_wait(wait, names)) + &at("at"),
        SwitchReason::ENDED => "ends".into(),
        SwitchReason::SPUN => format!("spins{}", at("at")),
        SwitchReason::YIELDED => format!("yields{}", at("at")),
        _ => "has used up its time slice".into(),
    }
}

/// The addresses that more than one thread has used.
fn shared_addresses(steps: &[NamedStep]) -> HashSet<u64> {
    let mut first_users = HashMap::new();
    let operations = steps.iter().map(|named| &named.step).filter(|step| step.address != 0);
    let shared =
        operations.filter(|step| *first_users.entry(step.address).or_insert(step.thread) != step.thread);
    shared.map(|step| step.address).collect()
}

pub(super) fn select(steps: &[NamedStep], names: &ThreadNames, needed: &[bool]) -> Vec<Row> {
    let (shared, mut needed) = (shared_addresses(steps), needed.iter().copied());
    let (mut rows, mut last_wait, mut callers) = (Vec::<Row>::new(), None, HashMap::new());
    // libtest's main thread has no step in the user's code.
    let actors: HashSet<u32> =
        steps.iter().filter(|named| named.place().is_some()).map(|named| named.step.thread).collect();
    for (index, named) in steps.iter().enumerate().filter(|(_, named)| actors.contains(&named.step.thread)) {
        let Step { thread, action, operation, detail, address, .. } = named.step;
        let remark = |text: String, is_vital| Row { thread, line: None, events: vec![text], is_vital };
        let is_ours = !named.is_bookkeeping();
        let is_chosen = action == Action::ATOMIC && detail != 0;
        let event = match action {
            Action::ATOMIC if is_chosen && operation == Operation::LOAD => {
                describe_stale_read(&steps[..=index], names, needed.next())
            }
            // If one thread alone has run, as in a long spin, its steps are all that there is to tell.
            Action::ATOMIC if is_chosen || (is_ours && (shared.is_empty() || shared.contains(&address))) => {
                Some(describe_atomic(named))
            }
            Action::FENCE if is_ours && named.std_call().is_none() => {
                Some(format!("{} fence", order_name(named.step.order)))
            }
            Action::LOCK if is_ours => Some("locks".into()),
            Action::UNLOCK if is_ours => Some("unlocks".into()),
            Action::WAKE if is_ours => Some(format!(
                "wakes {}",
                ["nobody", "one thread"].get(named.step.other as usize).unwrap_or(&"several")
            )),
            Action::SPAWN if named.place().is_some() => {
                Some(format!("spawns {}", names.of_thread(named.step.other)))
            }
            Action::DELAY => {
                rows.push(remark(
                    format!("is DELAYED by {:?}", Duration::from_nanos(named.step.found)),
                    true,
                ));
                None
            }
            Action::TIMEOUT => {
                rows.push(remark("its wait has run out of time".into(), false));
                None
            }
            Action::WAIT => {
                last_wait = Some(named);
                None
            }
            Action::SWITCH => {
                // A turn in which the thread did nothing of note needs no reason for its end, unless we chose it.
                let is_chosen = SwitchReason(detail) == SwitchReason::PREEMPTED
                    || last_wait
                        .is_some_and(|wait: &NamedStep| WaitKind(wait.step.detail) == WaitKind::WATCHPOINT);
                let has_acted = rows.last().is_some_and(|row| row.thread == thread && row.line.is_some());
                // std spins for a while before it waits, which is no concern of the code that has called it.
                let is_brief = SwitchReason(detail) == SwitchReason::SPUN && named.std_call().is_some();
                if (has_acted || is_chosen || is_ours) && !is_brief {
                    rows.push(remark(describe_switch(named, last_wait, names), is_chosen));
                }
                last_wait = None;
                None
            }
            _ => None,
        };
        let Some((event, place)) = event.zip(named.place()) else { continue };
        // A step inside a dependency is led by the line that has called it.
        let caller = named.own_place().filter(|own| *own != place).map(line_of);
        if callers.insert(thread, caller.clone()).flatten() != caller && caller.is_some() {
            rows.push(Row { thread, line: caller, events: Vec::new(), is_vital: false });
        }
        let line = Some(line_of(place));
        match rows.last_mut().filter(|row| (row.thread, &row.line) == (thread, &line)) {
            Some(row) => {
                row.is_vital |= is_chosen;
                if row.events.last() != Some(&event) {
                    row.events.push(event);
                }
            }
            None => rows.push(Row { thread, line, events: vec![event], is_vital: is_chosen }),
        }
    }
    without_repeated_turns(rows)
}

/// Drops each turn in which a thread does just what it did in its last one, as a spinning thread does.
fn without_repeated_turns(rows: Vec<Row>) -> Vec<Row> {
    let mut last_turns = HashMap::new();
    let turns = rows.chunk_by(|a, b| a.thread == b.thread);
    turns
        .filter(|turn| {
            last_turns.insert(turn[0].thread, *turn) != Some(turn) || turn.iter().any(|row| row.is_vital)
        })
        .flatten()
        .cloned()
        .collect()
}
