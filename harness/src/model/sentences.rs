//! What a report says of a race's memory, threads, locks and proof. A line that starts with a space
//! continues the one before.

use crate::base::function_name::plain;
use crate::model::{Access, Frame, Location, LocationKind, Lock, Proof, Race};

/// The first line outside std, and the line of the workspace that led there.
fn place(frames: &[Frame], has_columns: bool) -> Option<String> {
    let position = |frame: &Frame| {
        let column =
            frame.column.filter(|_| has_columns).map_or(String::new(), |column| format!(":{column}"));
        frame.position().unwrap_or_else(|| plain(&frame.function)) + &column
    };
    let mut outside_std = frames.iter().filter(|frame| !frame.is_std());
    let first = position(outside_std.next()?);
    let own = outside_std.filter(|frame| frame.file.is_some() && frame.package().is_none());
    Some(match own.map(position).find(|caller| *caller != first) {
        Some(caller) => format!("{first}, from {caller}"),
        None => first,
    })
}

pub(super) fn location(race: &Race) -> Vec<String> {
    let Some(location) = &race.location else {
        return race.variable.iter().map(|name| format!("location: static {name}")).collect();
    };
    let Location { name, size, offset, thread, runs_test, frames, .. } = location;
    let role = if *runs_test { " (the test's own)" } else { "" };
    let task = thread.map_or("an unknown task".into(), |thread| format!("task {thread}{role}"));
    let named = name.as_ref().map_or(String::new(), |name| format!("{name}, "));
    let mut lines = match location.kind {
        LocationKind::Static => vec![format!("location: static {}", name.as_deref().unwrap_or("?"))],
        LocationKind::ThreadLocal => vec![format!("location: {named}a thread-local of {task}")],
        LocationKind::Stack => {
            let function = frames.last().map(|frame| format!(", in {}", plain(&frame.function)));
            vec![format!("location: {named}on the stack of {task}{}", function.unwrap_or_default())]
        }
        LocationKind::Heap => {
            let (size, offset) = (size.unwrap_or_default(), offset.unwrap_or_default());
            let allocation = match place(frames, false) {
                Some(place) => format!(" at {place}"),
                None if frames.is_empty() => "; --stress records where".into(),
                None => " inside std".into(),
            };
            vec![
                format!("location: {named}at offset {offset} of a heap block of {size} bytes"),
                format!(" allocated by {task}{allocation}"),
            ]
        }
    };
    let ending = if location.kind == LocationKind::Heap { "freed by" } else { "goes out of scope in" };
    lines.extend(race.accesses.iter().filter(|access| access.frees).map(|access| {
        let place = place(&access.frames, false).map_or(String::new(), |place| format!(" at {place}"));
        format!(" {ending} task {}{place}: that is its write above", access.thread)
    }));
    lines
}

pub(super) fn threads(race: &Race) -> Vec<String> {
    let places = |has_columns| -> Vec<Option<String>> {
        race.accesses.iter().map(|access| place(&access.spawned_at, has_columns)).collect()
    };
    let are_alike = |places: &[Option<String>]| places.len() == 2 && places[0] == places[1];
    // Columns show only where they tell two threads apart.
    let places = places(are_alike(&places(false)) && !are_alike(&places(true)));
    let origin = |(access, place): (&Access, Option<String>)| match place {
        _ if access.runs_test => Some(format!(" task {} is the test's own", access.thread)),
        Some(place) => Some(format!(" task {} was spawned at {place}", access.thread)),
        None => None,
    };
    let mut lines = vec!["threads: a task is a thread of the system, not an async task".to_owned()];
    lines.extend(race.accesses.iter().zip(places).filter_map(origin));
    lines.dedup();
    lines
}

pub(super) fn locks(race: &Race) -> Vec<String> {
    let held = |access: &Access| access.locks.clone().unwrap_or_default();
    if race.accesses.iter().all(|access| held(access).is_empty()) {
        return Vec::new();
    }
    let is_shared = |one: &Access, other: &Access| {
        held(one).iter().any(|lock| held(other).iter().any(|its| its.address == lock.address))
    };
    let summary = match &race.accesses[..] {
        [one, other] if is_shared(one, other) => {
            "both hold the same one, and it does not keep them apart".into()
        }
        [one, other] => {
            let (with, without) = if held(one).is_empty() { (other, one) } else { (one, other) };
            match without.locks.as_deref() {
                Some([]) => format!("task {} holds one, and task {} holds none", with.thread, without.thread),
                Some(_) => "each holds a different one".into(),
                None => format!("those of task {} are not known", without.thread),
            }
        }
        _ => "those of the other side are not known".to_owned(),
    };
    let mut lines = vec![format!("locks: {summary}")];
    for access in &race.accesses {
        lines.extend(access.locks.iter().flatten().map(|Lock { address, variable, taken_by, frames }| {
            let name = variable.clone().unwrap_or_else(|| format!("{address:#x}"));
            let place = place(frames, false).map_or(String::new(), |place| format!(" at {place}"));
            format!(" task {} took {name} with {taken_by}{place}", access.thread)
        }));
    }
    lines
}

pub(super) fn proof(race: &Race) -> Vec<String> {
    let of = |access: &Access| {
        let what = match access.kind.split(' ').next() {
            Some("assert") => "assertion",
            word => word.unwrap_or_default(),
        };
        let who = if access.interrupt { "a signal handler in task" } else { "task" };
        format!("{what} by {who} {}", access.thread)
    };
    vec![match (race.proof, &race.accesses[..]) {
        (Proof::Order, [first, second]) => format!(
            "proof: by order. The {} came first, and nothing orders it before the {}.",
            of(first),
            of(second)
        ),
        (_, [first, second]) => {
            format!(
                "proof: by witness. The {} was held up, and the {} came meanwhile.",
                of(first),
                of(second)
            )
        }
        _ => "proof: by witness. The access was held up, and the value changed meanwhile.".into(),
    }]
}
