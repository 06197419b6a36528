//! Tells the steps that std and libtest take for themselves from those that the test asks for.
//!
//! Starting and ending threads is most of a small test's steps. A preemption there is nearly always wasted.

use crate::model::Frame;

const LIBTEST: &str = "library/test/src/";
const FILES: [&str; 10] = [
    LIBTEST,
    "std/src/rt.rs",
    "std/src/panicking.rs",
    "std/src/io/stdio.rs",
    "stack_overflow",
    "std/src/thread/lifecycle.rs",
    "std/src/thread/scoped.rs",
    "std/src/thread/spawnhook.rs",
    "std/src/thread/current.rs",
    "std/src/thread/id.rs",
];
/// Older versions of std have these in one file with `park`.
const FUNCTIONS: [&str; 4] = ["spawn_unchecked", "JoinInner", "thread::Packet", "ThreadId::new"];

pub(crate) fn is_libtest(frame: &Frame) -> bool {
    frame.is_std() && frame.file.as_ref().is_some_and(|file| file.contains(LIBTEST))
}

/// What the frame says of a step that it is the innermost to say anything of.
pub(crate) fn is_bookkeeping(frame: &Frame) -> Option<bool> {
    if !frame.is_std() {
        return Some(false);
    }
    let file = frame.file.as_deref().unwrap_or_default();
    (FILES.iter().any(|part| file.contains(part))
        || FUNCTIONS.iter().any(|part| frame.function.contains(part)))
    .then_some(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_innermost_telling_frame_decides() {
        let decide = |files: &[&str]| {
            let frame = |file: &&str| Frame { file: Some((*file).into()), ..Frame::default() };
            files.iter().map(frame).find_map(|frame| is_bookkeeping(&frame))
        };
        let (arc, scope) =
            ("/rustc/1/library/alloc/src/sync.rs", "/rustc/1/library/std/src/thread/scoped.rs");
        assert_eq!(decide(&[arc, scope, "src/lib.rs"]), Some(true));
        assert_eq!(decide(&[arc, "src/lib.rs", scope]), Some(false));
        assert_eq!(decide(&[arc]), None);
    }
}
