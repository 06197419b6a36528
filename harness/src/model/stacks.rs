//! A stack as text, with the frames of dependencies folded.

use std::fmt::{self, Formatter};

use super::short_name::short;
use crate::model::Frame;

/// This many frames outside std always show, since a race inside a dependency is explained by them.
const INNERMOST_FRAMES: usize = 4;

pub(super) fn write(f: &mut Formatter<'_>, frames: &[Frame], is_verbose: bool) -> fmt::Result {
    if is_verbose {
        return frames.iter().try_for_each(|frame| {
            writeln!(f, " {frame:#}{}", if frame.inlined { " [inlined]" } else { "" })?;
            write_source(f, frame)
        });
    }
    // Of the std frames at the access, the outermost is the one that the code has called.
    let first = frames.iter().position(|frame| !frame.is_std());
    let frames = &frames[first.map_or(0, |first| first.saturating_sub(1))..];
    let outside_std = frames.iter().enumerate().filter(|(_, frame)| !frame.is_std());
    let innermost = outside_std.take_while(|(_, frame)| frame.package().is_some()).take(INNERMOST_FRAMES);
    let end = if first.is_none() { frames.len() } else { innermost.last().map_or(0, |(index, _)| index + 1) };
    let is_foreign = |frame: &Frame| frame.is_std() || frame.package().is_some();
    let runs = frames[end..].chunk_by(|inner, outer| is_foreign(inner) && is_foreign(outer));
    for run in frames[..end].chunks(1).chain(runs) {
        match run {
            [frame] => {
                writeln!(f, " {frame}")?;
                write_source(f, frame)?;
            }
            _ => writeln!(f, " {}", folded(run))?,
        }
    }
    Ok(())
}

fn write_source(f: &mut Formatter<'_>, frame: &Frame) -> fmt::Result {
    match (frame.line, &frame.source) {
        (Some(line), Some(source)) => writeln!(f, "  {line:>5} | {source}"),
        _ => Ok(()),
    }
}

fn folded(run: &[Frame]) -> String {
    let mut packages: Vec<&str> = Vec::new();
    for package in run.iter().map(|frame| frame.package().unwrap_or("std")) {
        if !packages.contains(&package) {
            packages.push(package);
        }
    }
    let outermost = run.last().map(short_name).unwrap_or_default();
    format!("... {} frames in {}, up to {outermost}", run.len(), packages.join(", "))
}

pub(crate) fn short_name(frame: &Frame) -> String {
    let name = short(&frame.function);
    if frame.function.ends_with('}') { name + "::{closure}" } else { name }
}

#[cfg(test)]
mod tests {
    use crate::model::{Access, Frame, Race};

    #[test]
    fn a_dependency_is_folded_but_for_the_frames_at_the_access() {
        let frame = |(function, file): (&str, &str)| Frame {
            function: function.into(),
            file: Some(file.into()),
            line: Some(7),
            ..Frame::default()
        };
        let pool = ("pool::Pool<u8>::run", "/home/a/.cargo/registry/src/index-1/pool-1.2.0/src/lib.rs");
        let std = ("core::ptr::write", "/rustc/0/library/core/src/ptr/mod.rs");
        let own = ("demo::job::{{closure}}", "src/lib.rs");
        let frames = [std, std, pool, pool, pool, pool, pool, std, pool, own, pool, own].map(frame).into();
        let race = Race { accesses: vec![Access { frames, ..Access::default() }], ..Race::default() };
        let text = race.to_string();
        let pool = " pool::Pool::run pool-1.2.0/src/lib.rs:7";
        let own = " demo::job::{closure} src/lib.rs:7";
        let folded = " ... 3 frames in pool-1.2.0, std, up to pool::Pool::run";
        assert_eq!(
            text.lines().skip(4).take_while(|line| !line.is_empty()).collect::<Vec<_>>(),
            [
                " core::ptr::write library/core/src/ptr/mod.rs:7",
                pool,
                pool,
                pool,
                pool,
                folded,
                own,
                pool,
                own
            ]
        );
        assert_eq!(format!("{race:#}").matches("pool::Pool<u8>::run /home/a/.cargo/").count(), 7);
    }
}
