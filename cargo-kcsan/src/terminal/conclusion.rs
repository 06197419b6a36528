//! The text that ends an invocation.

use std::collections::BTreeMap;

use anstyle::Style;
use kcsan_harness::__cli::SnapshotNews;
use kcsan_harness::{Exploration, OrderingStatus, Outcome, Race, Status, Suppression, TestResult, Verdict};

use super::style::{BAD, GOOD, WARNING, count, paint, verb};
use crate::output::{Problem, inert, orderings, run_problems, test_problem};

fn line(style: Style, label: &str, text: &str) -> String {
    format!("{}: {}\n", paint(style, label), inert(text.trim_end()))
}

pub(super) fn troubles(outcome: &Outcome) -> String {
    let disturbed = outcome.tests.iter().filter_map(|test| {
        let trouble = test.under_delays.as_ref().filter(|_| !test.status.is_failure())?;
        let (name, verb) = (&test.name, verb(trouble.status));
        let cause = match test.schedule {
            Some(_) => "in a chosen schedule".into(),
            None => format!("under the detector's delays (--seed {})", trouble.seed),
        };
        let text = format!("test {name} passes undisturbed, but {verb} {cause}\n{}", trouble.output);
        Some(line(WARNING, "warning", &text))
    });
    let warnings = outcome.warnings.iter().map(|text| line(WARNING, "warning", text));
    let errors = run_problems(outcome).into_iter().map(error);
    disturbed.chain(warnings).chain(errors).map(|text| format!("\n{text}")).collect()
}

pub(super) fn failures(outcome: &Outcome) -> String {
    outcome.tests.iter().filter_map(test_problem).map(|problem| format!("\n{}", error(problem))).collect()
}

/// A failure has its story in its output.
pub(super) fn race_stories(outcome: &Outcome) -> String {
    let is_racing = |test: &&TestResult| {
        test.under_delays.is_none()
            && !test.status.is_failure()
            && outcome.races.iter().any(|race| test.races.contains(&race.id))
    };
    let tell = |test: &TestResult| {
        let story = test.story.as_ref().filter(|story| !story.trim().is_empty())?;
        let text = format!("test {} races in the schedule {}\n{story}", test.name, test.schedule.as_ref()?);
        Some(format!("\n{}", line(Style::new().bold(), "note", &text)))
    };
    outcome.tests.iter().filter(is_racing).filter_map(tell).collect()
}

fn error(problem: Problem) -> String {
    line(BAD, "error", &format!("{}\n{}", problem.title, problem.detail))
}

pub(super) fn suspects(outcome: &Outcome) -> String {
    let describe = |suspect: &kcsan_harness::Suspect| {
        let places: String = suspect.frames.iter().map(|frame| format!("\n  {frame}")).collect();
        format!("\n{}", line(WARNING, "unproven suspect", &format!("in {}{places}", suspect.test)))
    };
    outcome.suspects.iter().map(describe).collect()
}

pub(super) fn orderings(outcome: &Outcome) -> String {
    let Some(all) = &outcome.orderings else { return String::new() };
    let style = |status| match status {
        OrderingStatus::Needed => GOOD,
        OrderingStatus::Untested => WARNING,
        _ => Style::new().bold(),
    };
    let files = orderings::listings(all, |status, word| paint(style(status), word)).into_iter();
    let files =
        files.map(|(file, listing)| format!("\n{}\n{listing}", paint(Style::new().bold(), &file[0].file)));
    let caveats = orderings::caveats(all).map(|caveat| line(Style::new().bold(), "note", caveat));
    files
        .chain([format!("\n{}\n", paint(Style::new().bold(), &orderings::total(all)))])
        .chain(caveats)
        .collect()
}

pub(super) fn snapshot(outcome: &Outcome, news: &SnapshotNews) -> String {
    let mut notes = Vec::new();
    let changes = [(news.recorded, "recorded in"), (news.pruned, "pruned from")];
    notes.extend(
        changes
            .iter()
            .filter(|change| change.0 > 0)
            .map(|(races, how)| format!("{} {how} {}", count(*races, "race"), news.path)),
    );
    let unseen = outcome.unseen.iter().filter(|race| !race.required);
    notes.extend(unseen.map(|race| format!("a recorded race did not show this time: {}", race.title)));
    let mut text: String = notes.iter().map(|note| line(Style::new().bold(), "note", note)).collect();
    if let Some(diff) = &news.diff {
        text += &line(BAD, "new races", "`--bless` would record these, and `--bless-race ID` one of them");
        text.extend(
            diff.lines()
                .map(|line| paint(if line.starts_with('+') { GOOD } else { Style::new() }, line) + "\n"),
        );
    }
    if text.is_empty() { text } else { format!("\n{text}") }
}

pub(super) fn summary(outcome: &Outcome, suspects_are_listed: bool) -> String {
    let checked = &outcome.checked;
    let ran = outcome.tests.iter().filter(|test| test.status != Status::Ignored).count();
    let effort = format!(
        "{} in {}, with {}",
        count(ran, "test"),
        count(checked.runs, "run"),
        count(checked.watchpoints, "watchpoint")
    );
    let mut rows = vec![("checked", format!("{effort} (preset {}, seed {})", outcome.preset, outcome.seed))];
    let explorations = || outcome.tests.iter().filter_map(|test| Some((test, test.exploration.as_ref()?)));
    // An interrupt may have come before a test's first schedule.
    let explored: Vec<_> =
        explorations().filter(|(_, it)| it.not_explored.is_none() && it.schedules > 0).collect();
    if !explored.is_empty() {
        let schedules: u64 = explored.iter().map(|(_, it)| u64::from(it.schedules)).sum();
        let open =
            explored.iter().filter(|(test, it)| it.new_ones_still_came && test.schedule.is_none()).count();
        let more = if open == 0 { String::new() } else { format!("; in {open}, new ones still came") };
        rows.push((
            "explored",
            format!("{} in {}{more}", count(explored.len(), "test"), count(schedules, "schedule")),
        ));
    }
    let reason = |(test, it): (&TestResult, &Exploration)| {
        Some(format!("{}: {}", test.name, it.not_explored.as_ref()?))
    };
    rows.extend(explorations().filter_map(reason).map(|text| ("not explored", text)));
    rows.extend(outcome.races.iter().map(|race| ("race", one_line(race))));
    rows.extend(
        (!checked.not_instrumented.is_empty())
            .then(|| ("not instrumented", checked.not_instrumented.join(", "))),
    );
    rows.extend(
        (checked.dropped > 0)
            .then(|| ("lost to full tables", format!("{} watchpoints or reports", checked.dropped))),
    );
    let hint = if suspects_are_listed { "" } else { " (--suspects lists them)" };
    rows.extend(
        (!outcome.suspects.is_empty())
            .then(|| ("unproven", format!("{}{hint}", count(outcome.suspects.len(), "suspect")))),
    );
    let mut by_rule: BTreeMap<(&String, &Option<String>), usize> = BTreeMap::new();
    for Suppression { rule, reason, .. } in
        outcome.suppressed.iter().filter_map(|race| race.suppressed_by.as_ref())
    {
        *by_rule.entry((rule, reason)).or_default() += 1;
    }
    for ((rule, reason), races) in by_rule {
        let reason = reason.as_ref().map_or(String::new(), |reason| format!(" ({reason})"));
        rows.push(("suppressed", format!("{} by {rule}{reason}", count(races, "race"))));
    }
    rows.extend(
        outcome
            .filters
            .iter()
            .filter(|filter| filter.hits == 0)
            .map(|filter| ("matched nothing", filter.rule.clone())),
    );
    let rows: String = rows.iter().map(|(label, text)| line(Style::new(), label, text)).collect();
    let is_trusting = checked.has_unchecked_orderings || !checked.relaxed_conflicts.is_empty();
    let advice = (is_trusting && outcome.verdict() == Verdict::Clean).then(|| {
        let mut text = String::from(
            "this preset takes weak atomic orderings on trust; `cargo kcsan --preset weak-memory` checks them",
        );
        for [first, second] in &checked.relaxed_conflicts {
            text += &format!("\n only a Relaxed operation seems to order {first} before {second}");
        }
        line(Style::new().bold(), "note", &text)
    });
    format!("\n{rows}{}{}", verdict(outcome), advice.unwrap_or_default())
}

/// The id, the line of each access, and the title.
fn one_line(race: &Race) -> String {
    let mut places: Vec<String> = race.accesses.iter().filter_map(|access| access.place()).collect();
    places.sort();
    let places = if places.is_empty() { String::new() } else { format!(" at {}", places.join(" / ")) };
    format!("{}{places}: {}", race.id, race.title())
}

fn verdict(outcome: &Outcome) -> String {
    let with = |test: fn(&&TestResult) -> bool| outcome.tests.iter().filter(test).count();
    let has_raced = |test: &&TestResult| {
        test.status == Status::Passed && outcome.races.iter().any(|race| test.races.contains(&race.id))
    };
    let raced = outcome.tests.iter().filter(has_raced).count();
    let tests = format!(
        "{}{} passed, {} failed, {} ignored",
        if raced == 0 { String::new() } else { format!("{raced} raced, ") },
        with(|test| test.status == Status::Passed) - raced,
        with(|test| test.status.is_failure()),
        with(|test| test.status == Status::Ignored)
    );
    let races = match (outcome.races.len(), outcome.suppressed.len()) {
        (0, 0) => "no race seen".into(),
        (0, _) => "no new race seen".into(),
        (races, _) => count(races, "race"),
    };
    let disturbed = match with(|test| test.under_delays.is_some() && !test.status.is_failure()) {
        0 => String::new(),
        number => format!("; {number} passed only undisturbed"),
    };
    let ending = if outcome.interrupted { "; interrupted" } else { "" };
    line(
        if outcome.verdict() == Verdict::Clean { GOOD } else { BAD },
        "result",
        &format!("{races}; {tests}{disturbed}{ending}"),
    )
}
