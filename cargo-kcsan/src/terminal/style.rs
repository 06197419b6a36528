//! The colours and words that all of the terminal's text shares.

use anstyle::{AnsiColor, Style};
use kcsan_harness::Status;

use crate::output::inert;

pub(super) const GOOD: Style = AnsiColor::Green.on_default().bold();
pub(super) const BAD: Style = AnsiColor::Red.on_default().bold();
pub(super) const WARNING: Style = AnsiColor::Yellow.on_default().bold();

/// Every piece of users' text goes through here or through [`inert`].
pub(super) fn paint(style: Style, text: &str) -> String {
    format!("{style}{}{style:#}", inert(text))
}

pub(super) fn report(text: &str) -> String {
    let style = |line: &str| match line.split(' ').next() {
        Some("BUG:") => BAD,
        Some(word) if !word.is_empty() && line.ends_with(':') => Style::new().bold(),
        _ => Style::new(),
    };
    text.lines().map(|line| paint(style(line), line) + "\n").collect()
}

pub(super) fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub(super) fn verb(status: Status) -> &'static str {
    match status {
        Status::Passed => "passed",
        Status::TimedOut => "timed out",
        Status::Crashed => "crashed",
        Status::Ignored => "ignored",
        _ => "failed",
    }
}
