//! Keeps users' text from acting on a terminal or on GitHub's runner.

use std::borrow::Cow;

/// `text` with control characters spelled out and workflow commands broken by a backslash.
///
/// The runner obeys `::` after leading blanks, and `##[` anywhere in a line.
pub fn inert(text: &str) -> Cow<'_, str> {
    let text = printable(text);
    if !text.contains("##[") && text.lines().all(|line| command_start(line).is_none()) {
        return text;
    }
    let disarm = |line: &str| match command_start(line) {
        Some(start) => format!("{}\\{}", &line[..start], &line[start..]),
        None => line.to_owned(),
    };
    Cow::Owned(text.split_inclusive('\n').map(disarm).collect::<String>().replace("##[", "##\\["))
}

/// `text` with control characters spelled out, but for line feeds and tabs. It is valid in XML.
pub(super) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unprintable) {
        return Cow::Borrowed(text);
    }
    let mut printable = String::with_capacity(text.len());
    for character in text.replace("\r\n", "\n").chars() {
        if is_unprintable(character) {
            printable.extend(character.escape_default());
        } else {
            printable.push(character);
        }
    }
    Cow::Owned(printable)
}

fn is_unprintable(character: char) -> bool {
    match character {
        '\n' | '\t' => false,
        // Line separators and overrides of the writing direction.
        '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => true,
        // Not allowed in XML.
        '\u{fffe}' | '\u{ffff}' => true,
        _ => character.is_control(),
    }
}

fn command_start(line: &str) -> Option<usize> {
    // Unicode has many blanks and invisible characters, so pass over all that might be one.
    let start = line.find(|character: char| character.is_ascii_graphic() || character.is_alphanumeric())?;
    line[start..].starts_with("::").then_some(start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_text_is_borrowed() {
        assert!(matches!(inert("tests::größe\n\tstd::mem # [1]\n"), Cow::Borrowed(_)));
    }

    #[test]
    fn commands_and_control_characters_become_text() {
        for (text, expected) in [
            ("::error::a\n \u{a0}::warning::b\n", "\\::error::a\n \u{a0}\\::warning::b\n"),
            ("see ###[error]a", "see ###\\[error]a"),
            ("a\r::error::b\r\nc", "a\\r::error::b\nc"),
            ("\u{1b}[2J\u{9b}\u{202e}", "\\u{1b}[2J\\u{9b}\\u{202e}"),
        ] {
            assert_eq!(inert(text), expected);
            assert_eq!(inert(expected), expected);
        }
    }
}
