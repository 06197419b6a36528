//! The job summary on a workflow run's page.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use kcsan_harness::{Outcome, Verdict};

use super::finding::{clipped, problems};
use super::inert::printable;
use super::orderings;

/// GitHub drops a step's whole summary if it is larger.
const MAX_BYTES: usize = 1 << 20;
const MAX_TITLE_BYTES: usize = 1 << 10;
const MAX_DETAIL_BYTES: usize = 32 << 10;
/// This much is kept free for the line that counts what was left out.
const FOOTER_BYTES: usize = 100;

pub(super) fn append(path: &Path, outcome: &Outcome) -> Result<()> {
    let mut file = fs_err::OpenOptions::new().create(true).append(true).open(path)?;
    let room = MAX_BYTES.saturating_sub(usize::try_from(file.metadata()?.len())?);
    Ok(file.write_all(render(outcome, room).as_bytes())?)
}

/// Users' text goes in HTML blocks only, where Markdown means nothing.
fn render(outcome: &Outcome, room: usize) -> String {
    let mut text = heading(outcome);
    if text.len() + FOOTER_BYTES > room {
        return String::new();
    }
    let races = outcome.races.iter().map(|race| section(&race.title(), &race.to_string()));
    let others = problems(outcome).into_iter().map(|problem| section(&problem.title, &problem.detail));
    let all = outcome.orderings.as_deref().unwrap_or_default();
    let total = outcome.orderings.iter().map(|all| {
        let caveats: String = orderings::caveats(all).map(|caveat| format!("<br>Note: {caveat}.")).collect();
        format!("<p><b>{}</b>{caveats}</p>\n\n", orderings::total(all))
    });
    let files = orderings::listings(all, |_, word| word.into()).into_iter();
    let files = files
        .map(|(file, listing)| section(&format!("{}: {}", file[0].file, orderings::total(file)), &listing));
    let mut left_out = 0;
    for section in races.chain(others).chain(total).chain(files) {
        if text.len() + section.len() + FOOTER_BYTES <= room {
            text += &section;
        } else {
            left_out += 1;
        }
    }
    if left_out > 0 {
        text += &format!("{left_out} more did not fit. The log has them all.\n");
    }
    text
}

fn heading(outcome: &Outcome) -> String {
    let verdict = match outcome.verdict() {
        Verdict::Clean => "no new races",
        Verdict::Race if outcome.races.is_empty() => "a required race did not show",
        Verdict::Race => "races found",
        Verdict::Interrupted => "interrupted",
        _ => "failed",
    };
    format!(
        "\n<h3>cargo kcsan ({}): {verdict}</h3>\n\n\
         | Tests | Failed | New races | Suppressed or recorded | Recorded, not seen | Watchpoints |\n\
         |---|---|---|---|---|---|\n\
         | {} | {} | {} | {} | {} | {} |\n\n",
        html(&outcome.preset, MAX_TITLE_BYTES),
        outcome.tests.len(),
        outcome.tests.iter().filter(|test| test.status.is_failure()).count(),
        outcome.races.len(),
        outcome.suppressed.len(),
        outcome.unseen.len(),
        outcome.checked.watchpoints,
    )
}

fn section(title: &str, detail: &str) -> String {
    let (title, detail) = (html(title, MAX_TITLE_BYTES), html(detail, MAX_DETAIL_BYTES));
    format!("<details><summary><code>{title}</code></summary><pre>{detail}</pre></details>\n\n")
}

fn html(text: &str, limit: usize) -> String {
    let escape = |character| match character {
        '&' => "&amp;".into(),
        '<' => "&lt;".into(),
        '>' => "&gt;".into(),
        // A blank line would end the HTML block.
        '\n' => "&#10;".into(),
        other => String::from(other),
    };
    clipped(printable(text).chars().map(escape), limit)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::samples::{AWKWARD, outcome};

    #[test]
    fn awkward_text_stays_inside_its_block() {
        let mut outcome = outcome(1);
        outcome.races[0].tests = vec![format!("\n\n{AWKWARD}")];
        let text = render(&outcome, MAX_BYTES);
        assert!(text.contains("(strict): races found") && text.contains("| 1 | 0 | 1 | 0 | 0 | 0 |"));
        let block = text.lines().find(|line| line.starts_with("<details>")).unwrap();
        assert!(block.ends_with("</pre></details>") && block.contains("&lt;/pre&gt;&lt;b"));
    }

    #[test]
    fn the_limit_counts_what_the_step_wrote_before() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let earlier = "x".repeat(MAX_BYTES - 5000);
        std::fs::write(&file, &earlier).unwrap();
        for _ in 0..3 {
            append(file.path(), &outcome(100)).unwrap();
        }
        let text = std::fs::read_to_string(&file).unwrap();
        assert!(text.len() <= MAX_BYTES && text.starts_with(&earlier));
        assert!(text.contains(&format!("\n{} more did not fit", 100 - text.matches("<details>").count())));
    }
}
