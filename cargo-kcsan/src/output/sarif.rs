//! SARIF 2.1.0, for code scanning: one result for each new race.

use kcsan_harness::{Access, Frame, Outcome, Race, RaceKind};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::finding::problems;
use super::inert::printable;
use super::repository::{Repository, SourceLine};

const ESCAPED_IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

/// The id of the related location.
const OTHER: u32 = 1;

pub(super) fn log(outcome: &Outcome, repository: &Repository) -> Value {
    let rules = [
        rule(
            "data-race",
            "Data race",
            "Two threads accessed the same memory at once, and one of them wrote.",
        ),
        rule(
            "assert",
            "Exclusivity assertion failed",
            "Another thread accessed memory that was asserted exclusive.",
        ),
    ];
    let notifications: Vec<Value> = problems(outcome)
        .iter()
        .map(|problem| json!({ "level": "error", "message": message(&problem.summary()) }))
        .collect();
    json!({
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": { "driver": { "name": "cargo-kcsan", "version": env!("CARGO_PKG_VERSION"), "rules": rules } },
            "invocations": [{
                "executionSuccessful": !outcome.build_failed && !outcome.interrupted,
                "toolExecutionNotifications": notifications,
            }],
            "results": outcome.races.iter().map(|race| result(race, repository)).collect::<Value>(),
        }],
    })
}

fn rule(id: &str, title: &str, description: &str) -> Value {
    json!({
        "id": id,
        "shortDescription": { "text": title },
        "fullDescription": { "text": description },
        "help": { "text": "Order the two accesses with a lock, a channel or atomic operations." },
    })
}

fn result(race: &Race, repository: &Repository) -> Value {
    let mut sides: Vec<(Option<SourceLine>, &Access)> =
        race.accesses.iter().map(|access| (repository.locate(access), access)).collect();
    // An alert must not move with the side that happened to be watching.
    sides.sort_by_key(|(line, access)| (line.is_none(), line.clone(), &access.kind));
    // GitHub refuses a result without a location.
    let first = sides.first().and_then(|(line, _)| line.clone()).unwrap_or_else(|| repository.manifest());
    let other =
        sides.get(1).and_then(|(line, _)| line.clone()).map(|line| (OTHER, line, "the other access".into()));
    let in_repository = |(id, (what, frames)): (u32, (String, &[Frame]))| {
        Some((id, repository.first_line(frames)?, format!("{what} here")))
    };
    let related = other.into_iter().chain((OTHER + 1..).zip(other_stacks(race)).filter_map(in_repository)).map(
        |(id, line, text)| json!({ "id": id, "physicalLocation": physical(&line), "message": message(&text) }),
    );
    json!({
        "ruleId": if race.kind == RaceKind::Assert { "assert" } else { "data-race" },
        "level": "error",
        "message": { "text": describe(race, &sides) },
        "locations": [{ "physicalLocation": physical(&first) }],
        "relatedLocations": related.collect::<Value>(),
        "stacks": stacks(race, repository),
        "partialFingerprints": { "raceId/v1": race.id },
    })
}

/// GitHub shows the first sentence as the alert's title.
fn describe(race: &Race, sides: &[(Option<SourceLine>, &Access)]) -> String {
    let side = |(_, access): &(_, &Access)| {
        let function = access.top().map_or("?", |frame| &frame.function);
        let without_closures: Vec<&str> =
            function.split("::").filter(|part| !part.starts_with('{')).collect();
        format!("{} in {}", access.kind, without_closures.join("::"))
    };
    let this = literal(&sides.first().map(side).unwrap_or_default());
    let other = match sides.get(1) {
        Some(other @ (Some(_), _)) => format!("the {}", link(&side(other), OTHER)),
        Some(other) => format!("the {}", literal(&side(other))),
        None => "a write of unknown origin".into(),
    };
    let what = if race.kind == RaceKind::Assert { "Exclusivity is broken" } else { "Data race" };
    let mut details: Vec<String> = Vec::new();
    details.extend(race.explanation());
    details.extend(race.blame.iter().map(|blame| {
        let place = blame.top().map_or(String::new(), |frame| format!(" in {frame}"));
        format!("The {}{place} is {}, and needs {}.", blame.operation, blame.ordering, blame.needs)
    }));
    details.extend((!race.tests.is_empty()).then(|| format!("Seen in {}.", race.tests.join(", "))));
    details.extend(race.reproduce.iter().map(|command| format!("Hunt it again: {command}")));
    let details: String = details.iter().map(|detail| format!("\n{}", literal(detail))).collect();
    format!("{what} between the {this} and {other}.{details}")
}

fn other_stacks(race: &Race) -> Vec<(String, &[Frame])> {
    let blamed = race.blame.iter().map(|blame| {
        (format!("a {} {} needs {}", blame.ordering, blame.operation, blame.needs), &blame.frames[..])
    });
    blamed.chain(race.other_stacks()).collect()
}

fn stacks(race: &Race, repository: &Repository) -> Value {
    let frame = |frame: &Frame| {
        let mut location =
            json!({ "logicalLocations": [{ "fullyQualifiedName": printable(&frame.function) }] });
        if let Some(line) = repository.source_line(frame) {
            location["physicalLocation"] = physical(&line);
        }
        json!({ "location": location })
    };
    // The schema wants stacks to differ, and two threads may run the same code.
    let stack = |((what, frames), number): ((String, &[Frame]), u32)| {
        json!({
            "message": message(&format!("{number}: {what}")),
            "frames": frames.iter().map(frame).collect::<Value>(),
        })
    };
    let accesses = race.accesses.iter().map(|access| {
        (format!("{} of {} bytes by task {}", access.kind, access.size, access.thread), &access.frames[..])
    });
    accesses.chain(other_stacks(race)).zip(1..).map(stack).collect()
}

fn physical(line: &SourceLine) -> Value {
    json!({
        "artifactLocation": {
            "uri": utf8_percent_encode(&line.path, ESCAPED_IN_URI).to_string(),
            "uriBaseId": "%SRCROOT%",
        },
        "region": { "startLine": line.line },
    })
}

fn message(text: &str) -> Value {
    json!({ "text": literal(text) })
}

/// Braces would make a placeholder, and `](` a link. Outside a link, a backslash escapes nothing.
fn literal(text: &str) -> String {
    printable(text).replace('{', "{{").replace('}', "}}").replace("](", "] (")
}

fn link(text: &str, location: u32) -> String {
    let text = literal(text).replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]");
    format!("[{text}]({location})")
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::output::samples::outcome;

    fn first_result(outcome: &Outcome) -> Value {
        let repository = Repository::around(Path::new("/checkout/my crate"), Some(Path::new("/checkout")));
        log(outcome, &repository)["runs"][0]["results"][0].take()
    }

    #[test]
    fn a_result_has_both_lines_whichever_side_watched() {
        let mut outcome = outcome(1);
        outcome.races[0].accesses.reverse();
        let result = first_result(&outcome);
        let place = &result["locations"][0]["physicalLocation"];
        assert_eq!(place["artifactLocation"]["uri"], "my%20crate/src/lib.rs");
        assert_eq!(place["region"]["startLine"], 1);
        assert_eq!(result["relatedLocations"][0]["physicalLocation"]["region"]["startLine"], 2);
        assert_eq!(result["partialFingerprints"]["raceId/v1"], "id0");
    }

    #[test]
    fn a_race_outside_the_repository_is_placed_at_the_manifest() {
        let mut outcome = outcome(1);
        outcome.races[0].accesses.iter_mut().for_each(|access| access.frames.truncate(1));
        let result = first_result(&outcome);
        assert_eq!(
            result["locations"][0]["physicalLocation"]["artifactLocation"]["uri"],
            "my%20crate/Cargo.toml"
        );
    }

    #[test]
    fn the_first_sentence_names_both_accesses_and_links_the_other() {
        let mut outcome = outcome(1);
        outcome.races[0].accesses[0].frames[1].function = "<[u8]>::fill::{{closure}}".into();
        outcome.races[0].accesses[1].frames[1].function = "<[u8]>::sum".into();
        let result = first_result(&outcome);
        assert_eq!(
            result["message"]["text"].as_str().unwrap().lines().next().unwrap(),
            "Data race between the write in <[u8]>::fill and the [read in <\\[u8\\]>::sum](1)."
        );
        assert_eq!(result["relatedLocations"][0]["id"], 1);
    }

    #[test]
    fn text_makes_no_link_and_no_placeholder() {
        assert_eq!(message(r"\[a](1) {0}")["text"], r"\[a] (1) {{0}}");
    }
}
