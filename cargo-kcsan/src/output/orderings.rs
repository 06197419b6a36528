//! The words for what `orderings` found, which the terminal and the job summary share.

use kcsan_harness::{AtomicOrdering, Frame, OrderingStatus};

/// What `SeqCst` adds is counted apart, so that it does not lower the share that `--fail-under` checks.
fn is_seq_cst_part(entry: &AtomicOrdering) -> bool {
    entry.half == "seq-cst"
}

fn needed_of<'a>(entries: impl Iterator<Item = &'a AtomicOrdering>) -> (usize, usize) {
    entries.fold((0, 0), |(needed, all), entry| {
        (needed + usize::from(entry.status == OrderingStatus::Needed), all + 1)
    })
}

/// How many of the acquires and releases are needed, and how many there are.
pub fn share(all: &[AtomicOrdering]) -> (usize, usize) {
    needed_of(all.iter().filter(|entry| !is_seq_cst_part(entry)))
}

pub fn total(all: &[AtomicOrdering]) -> String {
    let ((needed, halves), seq_cst) =
        (share(all), needed_of(all.iter().filter(|entry| is_seq_cst_part(entry))));
    match seq_cst {
        (_, 0) => format!("{needed} of {halves} orderings are tested"),
        (tested, parts) => {
            format!("{needed} of {halves} orderings are tested, and what SeqCst adds in {tested} of {parts}")
        }
    }
}

/// Each file with a listing of its lines. `paint` gets each status and its word.
pub fn listings(
    all: &[AtomicOrdering],
    paint: impl Fn(OrderingStatus, &str) -> String,
) -> Vec<(&[AtomicOrdering], String)> {
    let line = |entries: &[AtomicOrdering]| {
        let source =
            format!("{:>5} | {}\n", entries[0].line, entries[0].source.as_deref().unwrap_or_default());
        let verdicts = entries
            .iter()
            .map(|entry| format!("      |   {}{}\n", paint(entry.status, word(entry.status)), detail(entry)));
        super::inert::inert(&source).into_owned() + &verdicts.collect::<String>()
    };
    let files = all.chunk_by(|a, b| a.file == b.file);
    files.map(|file| (file, file.chunk_by(|a, b| a.line == b.line).map(line).collect())).collect()
}

fn word(status: OrderingStatus) -> &'static str {
    match status {
        OrderingStatus::Needed => "needed  ",
        OrderingStatus::Untested => "untested",
        _ => "not-run ",
    }
}

fn detail(entry: &AtomicOrdering) -> String {
    let AtomicOrdering { ordering, half, test, accesses, .. } = entry;
    let what = match half.as_str() {
        "failure" => format!("{ordering} on failure"),
        "seq-cst" => "what SeqCst adds".into(),
        half if ordering.eq_ignore_ascii_case(half) => ordering.clone(),
        half => format!("{ordering}, its {half}"),
    };
    let place = |frame: &Frame| {
        format!("{}:{}", frame.file.as_deref().unwrap_or(&frame.function), frame.line.unwrap_or(0))
    };
    let places: Vec<String> = accesses.iter().map(place).collect();
    let proof = test.as_ref().map(|test| match places.is_empty() {
        true => format!(": without it, {test} fails"),
        false => format!(": without it, {} in {test}", places.join(" races with ")),
    });
    super::inert::inert(&format!(" {what}{}", proof.unwrap_or_default())).into_owned()
}

/// The notes that say what the list does not prove.
pub fn caveats(all: &[AtomicOrdering]) -> impl Iterator<Item = &'static str> {
    let text = "an ordering that is untested or not run asks for a test. It is no advice to weaken it";
    all.iter().any(|entry| entry.status != OrderingStatus::Needed).then_some(text).into_iter()
}
