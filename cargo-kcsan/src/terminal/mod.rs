//! What a person reads: progress and reports while the tests run, then a summary.

mod conclusion;
mod style;

use std::collections::HashMap;
use std::io::Write;
use std::sync::Mutex;
use std::time::Duration;

use anstream::{AutoStream, ColorChoice};
use indicatif::{ProgressBar, ProgressStyle};
use kcsan_harness::__cli::{Progress, SnapshotNews};
use kcsan_harness::{Blame, Exploration, Outcome, Race, Status, TestResult};

use self::style::{BAD, GOOD, WARNING, count, paint, report, verb};
use crate::args::HuntArgs;
use crate::output::{Stream, inert};

pub struct Terminal {
    stream: Stream,
    color: ColorChoice,
    shows_progress: bool,
    /// The ids of the races that have been printed, each with the blame that it had then.
    printed: Mutex<HashMap<String, Vec<Blame>>>,
    bar: ProgressBar,
}

impl Terminal {
    /// With `is_guest`, another program has the screen and standard output.
    pub fn new(args: &HuntArgs, is_guest: bool) -> Self {
        let color = match (args.color, std::env::var("CARGO_TERM_COLOR").as_deref()) {
            (clap::ColorChoice::Always, _) | (clap::ColorChoice::Auto, Ok("always")) => ColorChoice::Always,
            (clap::ColorChoice::Never, _) | (_, Ok("never")) => ColorChoice::Never,
            _ => ColorChoice::Auto,
        };
        let shows_progress = !args.quiet && !is_guest;
        let bar = if shows_progress { ProgressBar::new(0) } else { ProgressBar::hidden() };
        let template = "{prefix:>12.cyan.bold} [{bar:25}] {pos}/{len} {elapsed} {wide_msg}";
        bar.set_style(
            ProgressStyle::with_template(template).expect("the template is valid").progress_chars("=> "),
        );
        let stream = if is_guest { Stream::Stderr } else { args.output.text_stream() };
        Self { stream, color, shows_progress, printed: Mutex::default(), bar }
    }

    /// Errors are ignored, so that a closed pipe does not lose the exit code or the files.
    fn print(&self, text: &str) {
        let write = || match self.stream {
            Stream::Stdout => {
                AutoStream::new(std::io::stdout().lock(), self.color).write_all(text.as_bytes())
            }
            Stream::Stderr => {
                AutoStream::new(std::io::stderr().lock(), self.color).write_all(text.as_bytes())
            }
        };
        _ = if self.bar.length() == Some(0) || self.bar.is_finished() {
            write()
        } else {
            self.bar.suspend(write)
        };
    }

    /// A later run may find another operation to blame, which then comes as a note.
    fn print_once(&self, race: &Race) {
        let Ok(mut printed) = self.printed.lock() else { return };
        let Some(known) = printed.insert(race.id.clone(), race.blame.clone()) else {
            return self.print(&format!("\n{}\n", report(&race.to_string())));
        };
        let new: String =
            race.blame.iter().filter(|blame| !known.contains(blame)).map(Blame::to_string).collect();
        if !new.is_empty() {
            let note = paint(anstyle::Style::new().bold(), "note");
            self.print(&format!(
                "\n{note}: race {} also came about in another way\n{}",
                race.id,
                report(&new)
            ));
        }
    }

    pub fn show(&self, progress: Progress<'_>) {
        match progress {
            Progress::Output(text) => self.print(&inert(text)),
            // A race with one side waits, since a later run may show both.
            Progress::Race(race) if race.accesses.len() == 2 => self.print_once(race),
            _ if !self.shows_progress => {}
            Progress::Race(_) | Progress::Binary { tests: 0, .. } | Progress::Weakening { tests: 0, .. } => {}
            Progress::Weakening { id, done: 0, tests, .. } => {
                self.print(&format!("weakening orderings in {} of {}\n", count(tests, "test"), inert(id)));
            }
            Progress::Weakening { done, tests, needed, orderings, .. } => {
                self.bar.set_message(format!(
                    "weakened in {done} of {tests} tests, {needed} of {orderings} orderings needed"
                ));
            }
            Progress::Exploring { test, schedules } => {
                self.bar.set_message(format!("{}: {}", inert(test), count(schedules, "schedule")));
            }
            Progress::Binary { id, tests } => {
                self.print(&format!("\nrunning {} of {}\n", count(tests, "test"), inert(id)));
                self.bar.inc_length(tests as u64);
                self.bar.set_prefix("Hunting");
                self.bar.set_message(inert(id).into_owned());
                self.bar.enable_steady_tick(Duration::from_millis(250));
            }
            Progress::Test(test) => {
                let race = if test.races.is_empty() { "" } else { ", RACE" };
                let status = match test.status {
                    Status::Passed if race.is_empty() => paint(GOOD, "ok"),
                    Status::Passed => paint(BAD, "RACE"),
                    Status::Ignored => paint(WARNING, "ignored"),
                    status => paint(BAD, &(verb(status).to_uppercase() + race)),
                };
                let runs = effort(test);
                self.print(&format!("test {} ... {status}{runs}\n", inert(&test.name)));
                self.bar.inc(1);
            }
        }
    }

    pub fn conclude(&self, outcome: &Outcome, news: &SnapshotNews, lists_suspects: bool) {
        self.bar.finish_and_clear();
        self.report(outcome);
        self.summarise(outcome, news, lists_suspects);
    }

    /// What went wrong in the tests.
    pub fn report(&self, outcome: &Outcome) {
        self.print(&conclusion::failures(outcome));
        outcome.races.iter().for_each(|race| self.print_once(race));
        self.print(&conclusion::race_stories(outcome));
    }

    pub fn summarise(&self, outcome: &Outcome, news: &SnapshotNews, lists_suspects: bool) {
        if outcome.build_failed {
            return;
        }
        self.print(&conclusion::orderings(outcome));
        self.print(&conclusion::troubles(outcome));
        if lists_suspects {
            self.print(&conclusion::suspects(outcome));
        }
        self.print(&conclusion::snapshot(outcome, news));
        self.print(&conclusion::summary(outcome, lists_suspects));
    }
}

/// What a test's runs are worth, in brackets.
fn effort(test: &TestResult) -> String {
    match &test.exploration {
        Some(Exploration {
            not_explored: None,
            schedules: schedules @ 1..,
            distinct,
            new_ones_still_came,
            ..
        }) => {
            let trend = match (test.schedule.is_some(), new_ones_still_came) {
                (true, _) => "",
                (_, true) => ", and new ones still came",
                (_, false) => ", and no new ones came",
            };
            format!(" ({}, {distinct} distinct{trend})", count(*schedules, "schedule"))
        }
        Some(Exploration { not_explored: Some(reason), .. }) => {
            format!(" ({}; not explored: {reason})", count(test.runs, "run"))
        }
        _ if test.runs == 0 => String::new(),
        _ => format!(" ({})", count(test.runs, "run")),
    }
}
