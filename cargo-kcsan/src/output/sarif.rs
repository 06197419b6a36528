//! SARIF 2.1.0, for code scanning: one result for each new race.

use kcsan_harness::{Access, Frame, Outcome, Race, RaceKind};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::finding::problems;
use super::inert::printable;
use super::repository::{Repository, SourceLine};

const ESCAPED_IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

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
        .map(|problem| json!({ "level": "error", "message": message(&problem.title) }))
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
    let mut lines: Vec<SourceLine> =
        race.accesses.iter().filter_map(|access| repository.locate(access)).collect();
    // An alert must not move with the side that happened to be watching.
    lines.sort_by(|a, b| (&a.path, a.line).cmp(&(&b.path, b.line)));
    lines.dedup();
    // GitHub refuses a result without a location.
    let first = lines.first().cloned().unwrap_or_else(|| repository.manifest());
    let related = lines.iter().enumerate().skip(1).map(
        |(id, line)| json!({ "id": id, "physicalLocation": physical(line), "message": message("the other access") }),
    );
    json!({
        "ruleId": if race.kind == RaceKind::Assert { "assert" } else { "data-race" },
        "level": "error",
        "message": message(&race.to_string()),
        "locations": [{ "physicalLocation": physical(&first) }],
        "relatedLocations": related.collect::<Value>(),
        "stacks": stacks(&race.accesses, repository),
        "partialFingerprints": { "raceId/v1": race.id },
    })
}

fn stacks(accesses: &[Access], repository: &Repository) -> Value {
    let frame = |frame: &Frame| {
        let mut location =
            json!({ "logicalLocations": [{ "fullyQualifiedName": printable(&frame.function) }] });
        if let Some(line) = repository.source_line(frame) {
            location["physicalLocation"] = physical(&line);
        }
        json!({ "location": location })
    };
    // The schema wants stacks to differ, and two threads may run the same code.
    let stack = |(access, number): (&Access, u32)| {
        json!({
            "message": message(&format!("access {number}: {} of {} bytes", access.kind, access.size)),
            "frames": access.frames.iter().map(frame).collect::<Value>(),
        })
    };
    accesses.iter().zip(1..).map(stack).collect()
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

/// In a message, brackets make a link and braces a placeholder.
fn message(text: &str) -> Value {
    let unlinked = printable(text).replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]");
    json!({ "text": unlinked.replace('{', "{{").replace('}', "}}") })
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
    fn text_makes_no_link_and_no_placeholder() {
        assert_eq!(message(r"\[a](1) {0}")["text"], r"\\\[a\](1) {{0}}");
    }
}
