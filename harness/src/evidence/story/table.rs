//! Lays the rows of a story out in columns. One thread acts at a time, so a row may run on to the right.

use std::fmt::Write;

use super::named_step::ThreadNames;
use super::rows::Row;

const COLUMN_WIDTH: usize = 12;
/// With more threads, several share a column.
const MOST_COLUMNS: usize = 6;
/// A story of more rows keeps only those near a vital row or the end.
const MOST_ROWS: usize = 60;
const CONTEXT_ROWS: usize = 8;
const MOST_EVENTS: usize = 4;

fn is_shown(rows: &[Row], index: usize) -> bool {
    let near = &rows[index.saturating_sub(CONTEXT_ROWS)..rows.len().min(index + CONTEXT_ROWS + 1)];
    rows.len() <= MOST_ROWS || index + 2 * CONTEXT_ROWS >= rows.len() || near.iter().any(|row| row.is_vital)
}

/// A loop that stays on one line shows its first events and its last.
fn events_of(row: &Row) -> String {
    match row.events.len().checked_sub(MOST_EVENTS + 1).filter(|_| !row.is_vital) {
        None => row.events.join("; "),
        Some(more) => format!(
            "{}; [{} more]; {}",
            row.events[..2].join("; "),
            more + 2,
            row.events[more + 4..].join("; ")
        ),
    }
}

/// Unless the story `is_whole`, the schedule began before its rows.
pub(super) fn lay_out(rows: &[Row], names: &ThreadNames, is_whole: bool) -> String {
    const MOST_SHOWN: usize = 300;
    let shown: Vec<usize> = (0..rows.len()).filter(|&index| is_shown(rows, index)).collect();
    let shown = &shown[shown.len().saturating_sub(MOST_SHOWN)..];
    let mut threads: Vec<u32> = shown.iter().map(|&index| rows[index].thread).collect();
    threads.sort_unstable();
    threads.dedup();
    let mut text = String::from(if is_whole { "" } else { "[the steps before these are left out]\n" });
    let (mut last_thread, mut next_index) = (None, 0);
    for &index in shown {
        let row = &rows[index];
        if index > next_index {
            _ = writeln!(text, "[{} lines left out]", index - next_index);
            last_thread = None;
        }
        next_index = index + 1;
        let column = threads.binary_search(&row.thread).unwrap_or(0) % MOST_COLUMNS;
        let indent = format!("{:COLUMN_WIDTH$}", "|").repeat(column);
        if last_thread.replace(row.thread) != Some(row.thread) {
            _ = writeln!(text, "{indent}{}", names.with_name(row.thread));
        }
        _ = match &row.line {
            Some(line) if row.events.is_empty() => writeln!(text, "{indent}| {line}"),
            Some(line) => writeln!(text, "{indent}| {line}  => {}", events_of(row)),
            None => writeln!(text, "{indent}+ {}", events_of(row)),
        };
    }
    text
}
