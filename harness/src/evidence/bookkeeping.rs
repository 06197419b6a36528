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

/// Whose code asks for a step.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Owner {
    /// Whatever cargo has not fetched counts too.
    Workspace,
    Dependency(String),
}

/// `None` if std or libtest takes the step for itself. The innermost frame comes first.
pub(crate) fn owner(mut frames: impl Iterator<Item = Frame>) -> Option<Owner> {
    match frames.find_map(|frame| Some((is_bookkeeping(&frame)?, frame))) {
        Some((true, _)) => None,
        Some((false, frame)) => {
            Some(frame.package().map_or(Owner::Workspace, |name| Owner::Dependency(name.into())))
        }
        None => Some(Owner::Workspace),
    }
}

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
            owner(files.iter().map(frame))
        };
        let (arc, scope) =
            ("/rustc/1/library/alloc/src/sync.rs", "/rustc/1/library/std/src/thread/scoped.rs");
        assert_eq!(decide(&[arc, scope, "src/lib.rs"]), None);
        assert_eq!(decide(&[arc, "src/lib.rs", scope]), Some(Owner::Workspace));
        assert_eq!(decide(&[arc]), Some(Owner::Workspace));
        let fetched = "/cargo/registry/src/index/tokio-1.0.0/src/lib.rs";
        assert_eq!(decide(&[arc, fetched, "src/lib.rs"]), Some(Owner::Dependency("tokio-1.0.0".into())));
    }
}
