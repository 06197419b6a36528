//! Marks the lines of each race in GitHub's view of a commit or pull request.

use kcsan_harness::{Outcome, Race};

use super::finding::{clipped, problems};
use super::inert;
use super::repository::{Repository, SourceLine};

/// GitHub shows at most this many error annotations for one step.
const MAX_ERRORS: usize = 10;
/// The runner cuts a message at 4096 characters. A whole command of that many bytes is within it.
const MAX_COMMAND_BYTES: usize = 4096;
const MAX_TITLE_BYTES: usize = 255;

/// Workflow commands, one a line. A race has all its lines marked or none.
pub(super) fn commands(outcome: &Outcome, repository: &Repository) -> String {
    let races = outcome.races.iter().map(|race| race_errors(race, repository));
    let others = problems(outcome).into_iter().map(|problem| {
        vec![error(None, &problem.title, &format!("{}\n{}", problem.summary(), problem.detail))]
    });
    let (mut commands, mut left_out) = (Vec::new(), 0);
    for errors in races.chain(others) {
        if commands.len() + errors.len() <= MAX_ERRORS {
            commands.extend(errors);
        } else {
            left_out += 1;
        }
    }
    if left_out > 0 {
        commands.push(format!("::notice title=cargo kcsan::{left_out} more in the job summary\n"));
    }
    commands.concat()
}

fn race_errors(race: &Race, repository: &Repository) -> Vec<String> {
    let mut lines: Vec<SourceLine> =
        race.accesses.iter().filter_map(|access| repository.locate(access)).collect();
    lines.dedup();
    let (title, message) = (race.title(), race.to_string());
    if lines.is_empty() {
        return vec![error(None, &title, &message)];
    }
    lines.iter().map(|line| error(Some(line), &title, &message)).collect()
}

fn error(place: Option<&SourceLine>, title: &str, message: &str) -> String {
    let place = place.map_or(String::new(), |SourceLine { path, line }| {
        format!("file={},line={line},", property(path, MAX_COMMAND_BYTES / 2))
    });
    let head = format!("::error {place}title={}::", property(title, MAX_TITLE_BYTES));
    let message = clipped(inert(message).chars().map(|c| escape(c, "%\n")), MAX_COMMAND_BYTES - head.len());
    format!("{head}{message}\n")
}

fn property(text: &str, limit: usize) -> String {
    clipped(inert(text).chars().map(|c| escape(c, "%\n:,")), limit)
}

fn escape(character: char, special: &str) -> String {
    if special.contains(character) { format!("%{:02X}", u32::from(character)) } else { character.into() }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::output::samples::{AWKWARD, outcome};

    fn lines(outcome: &Outcome) -> Vec<String> {
        let repository = Repository::around(Path::new("/checkout/rust"), Some(Path::new("/checkout")));
        commands(outcome, &repository).lines().map(String::from).collect()
    }

    #[test]
    fn both_lines_of_a_race_are_marked() {
        let lines = lines(&outcome(1));
        assert_eq!(lines.len(), 2);
        for (command, line) in lines.iter().zip(1..) {
            let title = "data-race in demo%3A%3Aread / demo%3A%3Awrite";
            assert!(
                command.starts_with(&format!("::error file=rust/src/lib.rs,line={line},title={title}::"))
            );
        }
    }

    #[test]
    fn a_race_on_one_line_or_outside_the_repository_is_marked_once() {
        let mut outcome = outcome(2);
        outcome.races[0].accesses[1].frames[1].line = Some(1);
        outcome.races[1].accesses.iter_mut().for_each(|access| access.frames.truncate(1));
        let lines = lines(&outcome);
        assert_eq!(lines.len(), 2);
        assert!(lines[1].starts_with("::error title="));
    }

    #[test]
    fn a_long_story_does_not_push_out_the_replay_command() {
        let mut outcome = outcome(0);
        outcome.tests[0].status = kcsan_harness::Status::Failed;
        outcome.tests[0].output = Some("a step\n".repeat(1000) + "replay it: the command\n");
        assert!(lines(&outcome)[0].contains("failed%0Areplay it: the command%0Aa step"));
    }

    #[test]
    fn what_is_over_the_limit_is_counted() {
        let lines = lines(&outcome(8));
        assert_eq!(lines.iter().filter(|line| line.starts_with("::error ")).count(), 10);
        assert_eq!(lines[10..], ["::notice title=cargo kcsan::3 more in the job summary"]);
    }

    #[test]
    fn long_and_awkward_text_stays_within_one_command() {
        let mut outcome = outcome(1);
        let frame = &mut outcome.races[0].accesses[0].frames[1];
        (frame.function, frame.file) = (AWKWARD.repeat(200), Some("a,line=9::b\n.rs".into()));
        let lines = lines(&outcome);
        assert_eq!(lines.len(), 2);
        assert!(lines[0].starts_with("::error file=rust/a%2Cline=9%3A%3Ab%0A.rs,line=1,title="));
        assert!(lines.iter().all(|line| line.len() <= 4096 && !line.contains(char::is_control)));
        assert!(lines[0].contains("100%25") && !lines[0].contains("##["));
    }
}
