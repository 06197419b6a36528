//! Moves a doctest's frames to their true lines, and gives its races an identity of their own.
//!
//! Debug information names the file that holds the doctest, but counts the lines of the program that
//! rustdoc made of it. And every such program is the crate `rust_out`.

use std::path::Path;

use super::symbols::Sources;
use crate::base::function_name::plain;
use crate::build::DoctestSource;
use crate::model::{Frame, Identity, Race};

const CRATE: &str = "rust_out";
/// rustdoc's offset may be wrong by this many lines, for the attributes and imports that it adds or moves.
const MAX_OFFSET_ERROR: i64 = 12;

pub(crate) struct Relocation<'a> {
    source: &'a DoctestSource,
    root: &'a Path,
    /// Adding this to a line of the program gives the line in the file.
    offset: i64,
}

impl<'a> Relocation<'a> {
    pub(crate) fn new(source: &'a DoctestSource, root: &'a Path) -> Self {
        let holder = std::fs::read(&source.file).unwrap_or_default();
        let offset = best_offset(&source.program, &String::from_utf8_lossy(&holder), source.offset);
        Self { source, root, offset }
    }

    /// The library's own code may lie in the same file.
    fn is_in_doctest(&self, frame: &Frame) -> bool {
        let function = plain(&frame.function);
        let name = function.rsplit("::").next().unwrap_or_default();
        let is_defined_here =
            || ["(", "<"].iter().any(|next| self.source.program.contains(&format!("fn {name}{next}")));
        frame.file.as_ref().is_some_and(|file| self.root.join(file) == self.source.file)
            && (function.starts_with(&format!("{CRATE}::"))
                || ((function.contains(CRATE) || function == name) && is_defined_here()))
    }

    pub(crate) fn move_frames(&self, frames: &mut [Frame]) {
        for frame in frames.iter_mut().filter(|frame| self.is_in_doctest(frame)) {
            frame.line = frame.line.map(|line| (i64::from(line) + self.offset).max(1) as u32);
            frame.column = None;
        }
    }

    pub(crate) fn apply(&self, race: &mut Race) {
        let mut sources = Sources::new(self.root.into());
        race.former_sites = race.sites().into_iter().cloned().collect();
        race.location.iter_mut().for_each(|location| self.move_frames(&mut location.frames));
        for access in &mut race.accesses {
            access.locks.iter_mut().flatten().for_each(|lock| self.move_frames(&mut lock.frames));
            self.move_frames(&mut access.spawned_at);
            if access.frames.iter().any(|frame| self.is_in_doctest(frame)) {
                self.move_frames(&mut access.frames);
                access.frames.iter_mut().for_each(|frame| frame.source = None);
                access.site = sources.site(&mut access.frames, race.variable.as_deref());
                access.site.function =
                    access.site.function.replace(CRATE, &format!("{{{}}}", self.source.label));
            }
        }
        for blame in &mut race.blame {
            self.move_frames(&mut blame.frames);
            blame
                .frames
                .iter_mut()
                .filter(|frame| frame.source.is_some())
                .for_each(|frame| sources.quote(frame));
        }
        race.id = Identity::of(race).id();
    }
}

/// The offset near rustdoc's at which most lines of `program` are found in `holder`.
fn best_offset(program: &str, holder: &str, rustdocs: i64) -> i64 {
    let holder: Vec<&str> = holder.lines().map(str::trim_end).collect();
    let matches = |offset: i64| {
        let is_there = |&(code, index): &(&str, i64)| {
            let line = usize::try_from(index + offset).ok().and_then(|index| holder.get(index));
            !code.is_empty() && line.is_some_and(|line| line.ends_with(code))
        };
        program.lines().map(str::trim).zip(0..).filter(is_there).count()
    };
    let near = rustdocs - MAX_OFFSET_ERROR..=rustdocs + MAX_OFFSET_ERROR;
    near.max_by_key(|&offset| (matches(offset), -(offset - rustdocs).abs())).unwrap_or(rustdocs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_corrects_rustdocs_offset() {
        let (program, holder) =
            ("#![allow(unused)]\nfn main() {\na();\nb();\n}", "\n\n/// ```\r\n/// # a();\r\n/// b();\r\n");
        assert_eq!([1, 3].map(|rustdocs| best_offset(program, holder, rustdocs)), [1, 1]);
        assert_eq!(best_offset(program, "made by a macro", 3), 3);
    }
}
