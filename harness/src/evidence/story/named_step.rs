//! A logged step with its source, and what the story calls threads and places.

use std::collections::HashMap;

use kcsan_runtime::wire::schedule::{Action, Step};

use crate::base::function_name::plain;
use crate::evidence::bookkeeping::is_bookkeeping;
use crate::evidence::naming::thread_name;
use crate::model::Frame;

pub(crate) struct NamedStep {
    pub(crate) step: Step,
    /// Innermost first, with all of std's.
    pub(crate) frames: Vec<Frame>,
}

impl NamedStep {
    /// The innermost frame outside std.
    pub(super) fn place(&self) -> Option<&Frame> {
        self.frames.iter().find(|frame| !frame.is_std())
    }

    /// The innermost frame in the workspace.
    pub(super) fn own_place(&self) -> Option<&Frame> {
        self.frames.iter().find(|frame| !frame.is_std() && is_in_workspace(frame))
    }

    pub(super) fn is_bookkeeping(&self) -> bool {
        self.place().is_none() || self.frames.iter().find_map(is_bookkeeping) == Some(true)
    }

    /// What the code has called in std, such as `Mutex::lock`, unless that is an atomic type or a fence.
    pub(super) fn std_call(&self) -> Option<String> {
        let called = self.frames.iter().take_while(|frame| frame.is_std()).last()?;
        if called.file.as_ref().is_some_and(|file| file.contains("atomic")) {
            return None;
        }
        let name = plain(&called.function);
        let parts: Vec<&str> = name.rsplit("::").take(2).collect();
        Some(match parts[..] {
            ["drop_in_place", ..] => "a drop".into(),
            // The owner of `<Arc<T> as Clone>::clone` is its trait.
            [function, owner] => format!("{}::{function}", owner.trim_end_matches('>')),
            _ => name,
        })
    }
}

pub(super) fn is_in_workspace(frame: &Frame) -> bool {
    frame.file.as_ref().is_some_and(|file| !file.starts_with('/'))
}

/// The file and the line. A dependency's file starts at its crate.
pub(super) fn position(frame: &Frame) -> String {
    let file = frame.file.as_deref().unwrap_or(&frame.function);
    let in_registry = file.split_once("/registry/src/").and_then(|(_, rest)| Some(rest.split_once('/')?.1));
    format!("{}{}", in_registry.unwrap_or(file), frame.line.map_or(String::new(), |line| format!(":{line}")))
}

pub(super) struct ThreadNames(HashMap<u32, String>);

impl ThreadNames {
    /// A thread that was given no name has its parent's, which would say nothing.
    pub(super) fn of(steps: &[NamedStep]) -> Self {
        let steps = || steps.iter().map(|named| &named.step);
        let named = steps().filter(|step| step.name[0] != 0);
        let names: HashMap<u32, String> = named.map(|step| (step.thread, thread_name(&step.name))).collect();
        let spawns = steps().filter(|step| step.action == Action::SPAWN);
        let parents: HashMap<u32, u32> = spawns.map(|step| (step.other, step.thread)).collect();
        let is_own = |(thread, name): &(&u32, &String)| {
            parents.get(thread).is_some_and(|parent| names.get(parent) != Some(name))
        };
        Self(names.iter().filter(is_own).map(|(&thread, name)| (thread, name.clone())).collect())
    }

    /// The kernel cuts the name of the test's thread.
    pub(super) fn with_whole_name_of(mut self, test: &str) -> Self {
        const KEPT_BYTES: usize = 15;
        let cut =
            self.0.values_mut().filter(|name| name.len() == KEPT_BYTES && test.starts_with(name.as_str()));
        cut.for_each(|name| test.clone_into(name));
        self
    }

    pub(super) fn of_thread(&self, thread: u32) -> String {
        format!("thread {thread}")
    }

    pub(super) fn with_name(&self, thread: u32) -> String {
        self.0.get(&thread).map_or_else(|| self.of_thread(thread), |name| format!("thread {thread} ({name})"))
    }
}
