//! ThreadSanitizer's suppressions files.

use std::path::Path;

use anyhow::{Result, bail};

use super::rule::{Rule, RuleKind};

/// These concern reports that we do not make.
const OTHER_KINDS: [&str; 5] = ["thread", "mutex", "signal", "deadlock", "called_from_lib"];

pub(crate) fn read_suppressions(path: &Path) -> Result<Vec<Rule>> {
    parse(&kcsan_presets::read_text(path)?, path)
}

/// The comment above a group of entries is their reason.
fn parse(text: &str, path: &Path) -> Result<Vec<Rule>> {
    let (mut rules, mut comment, mut comment_ended) = (Vec::new(), Vec::new(), false);
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        if line.is_empty() || (line.starts_with('#') && comment_ended) {
            comment.clear();
        }
        comment_ended = !line.starts_with('#');
        comment.extend(line.strip_prefix('#').map(str::trim));
        if line.is_empty() || !comment_ended {
            continue;
        }
        let (kind, pattern) = match line.split_once(':').map(|(kind, pattern)| (kind.trim(), pattern.trim()))
        {
            Some(("race", pattern)) if !pattern.is_empty() => (RuleKind::Race, pattern),
            Some(("race_top", pattern)) if !pattern.is_empty() => (RuleKind::RaceTop, pattern),
            Some((kind, _)) if OTHER_KINDS.contains(&kind) => continue,
            _ => bail!("{}:{number}: expected `race:PATTERN` or `race_top:PATTERN`", path.display()),
        };
        rules.push(Rule {
            kind,
            pattern: pattern.into(),
            reason: (!comment.is_empty()).then(|| comment.join(" ")),
        });
    }
    Ok(rules)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_become_reasons_and_other_kinds_are_passed_over() {
        let rules =
            parse("# Statistics\n# only\n race: a::b \ndeadlock:x\n\nrace_top:c\n", Path::new("s")).unwrap();
        let summary: Vec<_> = rules.iter().map(|rule| (rule.label(), rule.reason.as_deref())).collect();
        assert_eq!(summary, [("race:a::b".into(), Some("Statistics only")), ("race_top:c".into(), None)]);
        assert!(parse("\nrace:\n", Path::new("s")).unwrap_err().to_string().starts_with("s:2: expected"));
    }
}
