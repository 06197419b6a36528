//! Reads source files, to quote an access and to say where it is in terms that survive edits.

use std::collections::HashMap;
use std::path::PathBuf;

use crate::base::function_name::plain;
use crate::model::{Frame, Site};

const LARGEST_FILE: u64 = 64 << 20;
const LONGEST_QUOTE: usize = 240;
/// The search for a site skips at most this many accessors in a row.
const MOST_ACCESSORS: usize = 3;
/// An accessor has at most this many lines, counting its signature and not its lone braces.
const ACCESSOR_LINES: usize = 2;

pub(crate) struct Sources {
    root: PathBuf,
    files: HashMap<String, Vec<String>>,
}

impl Sources {
    pub(crate) fn new(root: PathBuf) -> Self {
        Self { root, files: HashMap::new() }
    }

    /// The frame's file, and the index of its line there.
    fn lines(&mut self, frame: &Frame) -> Option<(&[String], usize)> {
        let lines = self.files.entry(frame.file.clone()?).or_insert_with_key(|file| {
            let path = self.root.join(file);
            let is_source = path.metadata().is_ok_and(|file| file.is_file() && file.len() <= LARGEST_FILE);
            let bytes = is_source.then(|| std::fs::read(path).ok()).flatten().unwrap_or_default();
            String::from_utf8_lossy(&bytes)
                .trim_start_matches('\u{feff}')
                .lines()
                .map(str::to_owned)
                .collect()
        });
        let index = (frame.line? as usize).checked_sub(1).filter(|&index| index < lines.len())?;
        Some((lines, index))
    }

    pub(crate) fn quote(&mut self, frame: &mut Frame) {
        frame.source =
            self.lines(frame).map(|(lines, index)| lines[index].trim().chars().take(LONGEST_QUOTE).collect());
    }

    /// Finds the frame that the access is attributed to, and quotes the source of the frames up to it.
    pub(crate) fn site(&mut self, frames: &mut [Frame], variable: Option<&str>) -> Site {
        let variable = variable.and_then(|path| path.rsplit("::").next());
        let mut site = Site { function: "std".into(), statement: String::new() };
        for frame in frames.iter_mut().filter(|frame| !frame.is_std()).take(MOST_ACCESSORS + 1) {
            self.quote(frame);
            site = Site { function: plain(&frame.function), statement: String::new() };
            let Some((lines, index)) = self.lines(frame) else { break };
            site.statement = statement(&lines[index], frame.column);
            let names_variable = variable.is_some_and(|name| site.statement.contains(name));
            if names_variable || frame.function.ends_with('}') || !is_accessor(lines, index, &site.function) {
                break;
            }
        }
        site
    }
}

fn without_comment(line: &str) -> &str {
    // A doctest's code is in a comment.
    let line =
        line.trim_start().strip_prefix("///").or(line.trim_start().strip_prefix("//!")).unwrap_or(line);
    let is_outside_string = |&(at, _): &(usize, &str)| line[..at].matches('"').count().is_multiple_of(2);
    line.match_indices("//").find(is_outside_string).map_or(line, |(at, _)| &line[..at]).trim_end()
}

/// The part of a line, between semicolons, that holds the column.
fn statement(line: &str, column: Option<u32>) -> String {
    let code = without_comment(line);
    let is_several = code.trim_end_matches([';', '}', ')', ',', ' ']).contains(';') && !code.contains('[');
    let mut end = 0;
    let holds_column = |part: &&str| {
        end += part.chars().count();
        column.is_some_and(|column| column as usize <= end)
    };
    let part = code.split_inclusive(';').find(holds_column).filter(|_| is_several).unwrap_or(code);
    part.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(LONGEST_QUOTE).collect()
}

/// Whether the line is in a function of one statement that takes parameters. Such a function serves
/// many variables, and only its caller knows which.
fn is_accessor(lines: &[String], index: usize, function: &str) -> bool {
    let name = function.rsplit("::").next().unwrap_or(function);
    let is_substantial = |line: &&str| !matches!(line.trim(), "" | "{" | "}" | "};" | "unsafe {");
    let code = |at: usize| without_comment(&lines[at]);
    let parameters = |line: &str| {
        let (_, rest) = line.split_once(&format!("fn {name}")).or_else(|| {
            // C has no `fn` keyword, but a definition has a type before its name and a call does not.
            let is_type = |text: &str| text.chars().all(|c| c.is_alphanumeric() || " \t_*&:<>".contains(c));
            line.split_once(name).filter(|(before, _)| is_type(before) && !line.ends_with(';'))
        })?;
        rest.starts_with(['(', '<']).then(|| !(rest.starts_with("()") || rest.starts_with("(void)")))
    };
    let Some((start, true)) =
        (index.saturating_sub(8)..=index).rev().find_map(|at| Some((at, parameters(code(at))?)))
    else {
        return false;
    };
    let (mut depth, mut opened) = (0, false);
    let body = (start..lines.len()).map(code).take_while(|line| {
        let is_inside = !opened || depth > 0;
        depth += line.matches('{').count() as i64 - line.matches('}').count() as i64;
        opened |= line.contains('{');
        is_inside
    });
    body.filter(is_substantial).nth(ACCESSOR_LINES).is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_is_free_of_layout_and_neighbours() {
        assert_eq!(statement("\t  a.set( \"//\" );  // why", Some(4)), "a.set( \"//\" );");
        assert_eq!(statement("a = 1; b =  2;", Some(8)), "b = 2;");
    }

    #[test]
    fn only_a_small_function_with_parameters_is_an_accessor() {
        let check = |text: &str, index| {
            is_accessor(&text.lines().map(Into::into).collect::<Vec<_>>(), index, "a::set")
        };
        assert!(check(
            "fn set(&self, v: T) {\n\n // Safe.\n unsafe {\n *self.0.get() = v;\n }\n}\nfn b() {}",
            4
        ));
        assert!(check("static void set(int *p)\n{\n*p = 1;\n}\nint b;", 2));
        assert!(check("fn a(&self) {\n self.0.set()\n}\nfn set(&self) {\n self.0.set()\n}", 4));
        assert!(!check("fn set() {\n X = 1;\n}", 1));
        assert!(!check("fn set(&self) {\n self.a = 1;\n self.b = 2;\n}", 1));
    }
}
