//! Which frames of a stack are worth showing.

use std::path::Path;

use crate::evidence::bookkeeping;
use crate::evidence::symbols::Symbols;
use crate::model::Frame;
use crate::run::events::Modules;

/// Of the std frames above the user's code, the innermost is kept, and this many of the outermost.
const OUTER_STD_FRAMES: usize = 2;
/// Parts of the names of std functions that only pass a call on.
const PLUMBING: [&str; 9] = [
    "ops::function::",
    "std::panic",
    "core::panic::",
    "backtrace",
    "std::thread::",
    "std::sys::",
    "std::rt::",
    "test::",
    "std::__invoke",
];

/// Names the addresses of one process.
pub(super) struct FrameSource<'a> {
    pub(super) symbols: &'a mut Symbols,
    pub(super) modules: &'a Modules,
    pub(super) root: &'a Path,
}

impl FrameSource<'_> {
    pub(super) fn frames(&mut self, addresses: impl IntoIterator<Item = u64>) -> Vec<Frame> {
        let mut frames = self.symbols.frames(self.modules, addresses, self.root);
        frames.retain(|frame| !is_ours(frame));
        frames
    }
}

/// Whether the frame is in a method of an atomic type of Rust or C++.
pub(super) fn is_atomic_type(frame: &Frame) -> bool {
    frame.is_std() && frame.file.as_ref().is_some_and(|file| file.contains("atomic"))
}

/// Whether the frame is in the runtime, in the annotations, or in start-up code that has no source.
pub(super) fn is_ours(frame: &Frame) -> bool {
    let name = frame.function.trim_start_matches('<');
    ["kcsan::", "kcsan_runtime::", "kcsan_harness::", "__kcsan_", "__tsan_", "__wrap_"]
        .iter()
        .any(|prefix| name.starts_with(prefix))
        || match &frame.file {
            Some(file) => file.ends_with("/kcsan.h"),
            None => ["main", "_start", "__rust_try"].contains(&name),
        }
}

pub(super) fn trim(frames: &mut Vec<Frame>) {
    // The `main` that rustc writes for libtest is no code of the user's, nor is the closure around a test.
    if let Some(first) = frames.iter().position(bookkeeping::is_libtest) {
        frames.truncate(first + 1);
        if let Some(last @ 1..) = frames.iter().rposition(|frame| !frame.is_std())
            && frames[last]
                .function
                .strip_prefix(&frames[last - 1].function)
                .is_some_and(|rest| rest.starts_with("::{"))
        {
            frames.remove(last);
        }
    }
    frames.iter_mut().for_each(|frame| frame.module = None);
    let is_own = |frame: &Frame| !frame.is_std() && frame.function != "__rust_try";
    let (Some(first), Some(last)) = (frames.iter().position(is_own), frames.iter().rposition(is_own)) else {
        return frames.truncate(8);
    };
    let is_kept = |(index, frame): &(usize, Frame)| match *index {
        index if index < first => index == 0 || index + OUTER_STD_FRAMES >= first,
        index => {
            index <= last
                && (is_own(frame)
                    || (frame.is_std() && !PLUMBING.iter().any(|part| frame.function.contains(part))))
        }
    };
    *frames = frames.drain(..).enumerate().filter(is_kept).map(|(_, frame)| frame).collect();
}
