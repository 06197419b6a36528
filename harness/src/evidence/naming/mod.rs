//! Turns what the runtime logged into a [`Race`] with names, and applies the filters to it.

mod blame;
mod frames;
mod location;
mod locks;

use std::collections::HashMap;
use std::path::PathBuf;

use kcsan_presets::{Config, Key};
use kcsan_runtime::wire::{self, Kind, Order, Side, ThreadName};

use self::frames::{FrameSource, is_atomic_type, is_ours, trim};
use crate::base::function_name::plain;
use crate::config::filter::Filter;
use crate::evidence::bookkeeping::{self, Owner};
use crate::evidence::speculation;
use crate::evidence::symbols::{Sources, Symbols};
use crate::model::Identity;
use crate::model::{Access, Frame, Proof, Race, RaceKind, ValueChange};
use crate::run::events::{Modules, RawRace};

pub(crate) struct Namer {
    root: PathBuf,
    symbols: Symbols,
    sources: Sources,
    /// The steps of a story come from few places. The key is a load address and a stack.
    whole_stacks: HashMap<(u64, Vec<u64>), Vec<Frame>>,
    verbose: bool,
    known_races: bool,
}

/// A race, and the labels of the filter rules that match it.
#[derive(Default)]
pub(crate) struct Named {
    pub(crate) race: Race,
    pub(crate) rules: Vec<String>,
    /// A truncated thread name matched several tests, so some of the race's tests may have had no part in it.
    pub(crate) tests_are_guessed: bool,
    /// Each way between the accesses that was found has a weak operation inside std, which is not shown.
    pub(crate) is_blamed_on_std: bool,
}

pub(crate) fn thread_name(name: &ThreadName) -> String {
    String::from_utf8_lossy(name.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

impl Namer {
    pub(crate) fn new(root: PathBuf, config: &Config) -> Self {
        let (verbose, known_races) = (config.flag(Key::Verbose), config.flag(Key::KnownRaces));
        Self {
            sources: Sources::new(root.clone()),
            root,
            symbols: Symbols::default(),
            whole_stacks: HashMap::new(),
            verbose,
            known_races,
        }
    }

    /// Returns `None` if GCC may have made up one of the accesses.
    pub(crate) fn name(&mut self, raw: &RawRace, filter: &Filter) -> Option<Named> {
        if speculation::may_be_made_up(raw, &mut self.symbols) {
            return None;
        }
        let wire::Race { watcher, partner, old_value, new_value, mask, is_by_order, .. } = &raw.race;
        let sides = || [watcher, partner].into_iter().filter(|side| side.size != 0);
        let variable = self.symbols.variable(&raw.modules, sides().map(|side| side.address).max()?);
        let mut race = Race {
            kind: if sides().any(|side| side.kind.has(Kind::ASSERT)) {
                RaceKind::Assert
            } else {
                RaceKind::DataRace
            },
            accesses: sides().map(|side| self.access(side, &raw.modules, variable.as_deref())).collect(),
            variable,
            verbose: self.verbose,
            value_change: (old_value != new_value).then(|| ValueChange {
                old: *old_value,
                new: *new_value,
                mask: (*mask != 0).then_some(*mask),
            }),
            proof: if *is_by_order != 0 { Proof::Order } else { Proof::Witness },
            location: location::of(&raw.race, &mut self.source(&raw.modules)),
            ..Race::default()
        };
        let held = &raw.race.context.acquisitions;
        for ((access, name), held) in race.accesses.iter_mut().zip(&raw.thread_names).zip(held) {
            access.thread_name.clone_from(name);
            access.locks = locks::of(held, &mut self.source(&raw.modules));
        }
        let faults = blame::choose(raw, &mut self.source(&raw.modules));
        // A weak release lets the earlier access come late, and a weak acquire lets the later one come early.
        if let Some(first) = faults.first() {
            let (index, side) = if first.lacks == Order::RELEASE { (0, watcher) } else { (1, partner) };
            race.accesses.get_mut(index)?.kind = access_type(side.kind, true);
        }
        race.blame = faults.into_iter().map(|fault| fault.blame).collect();
        for frame in
            race.blame.iter_mut().filter_map(|blame| blame.frames.iter_mut().find(|frame| !frame.is_std()))
        {
            self.sources.quote(frame);
        }
        race.id = Identity::of(&race).id();
        race.suppressed_by = filter.suppression(&race, self.known_races);
        let rules = filter.matching(&race);
        race.accesses.iter_mut().for_each(|access| trim(&mut access.frames));
        let is_blamed_on_std = race.blame.is_empty() && !raw.blame.is_empty();
        Some(Named { race, rules, tests_are_guessed: false, is_blamed_on_std })
    }

    /// The plain names of the functions on a stack.
    pub(crate) fn functions(&mut self, modules: &Modules, stack: &wire::Stack) -> Vec<String> {
        stack
            .addresses()
            .flat_map(|pc| self.symbols.functions(modules, pc))
            .map(|name| plain(&name))
            .collect()
    }

    /// The frames of a stack that are worth showing.
    pub(crate) fn stack(&mut self, modules: &Modules, stack: &wire::Stack) -> Vec<Frame> {
        let mut frames = self.frames(modules, stack.addresses());
        trim(&mut frames);
        frames
    }

    /// All frames of a stack, with the source of those outside std.
    pub(crate) fn whole_stack(&mut self, modules: &Modules, stack: &wire::Stack) -> Vec<Frame> {
        let addresses: Vec<u64> = stack.addresses().collect();
        let key = (modules.first().map_or(0, |module| module.0), addresses.clone());
        if let Some(known) = self.whole_stacks.get(&key) {
            return known.clone();
        }
        let mut frames = self.frames(modules, addresses.iter().copied());
        // The `main` that rustc writes for libtest is no code of the user's.
        frames
            .truncate(frames.iter().position(bookkeeping::is_libtest).map_or(usize::MAX, |first| first + 1));
        frames.iter_mut().filter(|frame| !frame.is_std()).for_each(|frame| self.sources.quote(frame));
        self.whole_stacks.entry(key).or_insert(frames).clone()
    }

    /// See [`bookkeeping::owner`].
    pub(crate) fn owner_of_step(&mut self, modules: &Modules, stack: &wire::Stack) -> Option<Owner> {
        let frames = stack.addresses().flat_map(|pc| self.symbols.frames_at(modules, pc));
        bookkeeping::owner(frames.filter(|frame| !is_ours(frame)))
    }

    /// Returns the frames from the code that asked for an atomic operation up to the next frame in std.
    pub(crate) fn atomic_callers(&mut self, modules: &Modules, stack: &wire::Stack) -> Vec<Frame> {
        // A site is identified by this many frames.
        const MOST_CALLS: usize = 7;
        let frames = self.frames(modules, stack.addresses().take(MOST_CALLS));
        let mut callers: Vec<Frame> =
            frames.into_iter().skip_while(is_atomic_type).take_while(|frame| !frame.is_std()).collect();
        callers.iter_mut().for_each(|frame| self.quote(frame));
        callers
    }

    pub(crate) fn quote(&mut self, frame: &mut Frame) {
        self.sources.quote(frame);
    }

    /// The innermost frame outside std at one return address.
    pub(crate) fn place(&mut self, modules: &Modules, pc: u64) -> Option<Frame> {
        let frames = self.frames(modules, [pc]);
        crate::model::first_outside_std(&frames).map(|frame| Frame { module: None, ..frame.clone() })
    }

    fn frames(&mut self, modules: &Modules, addresses: impl IntoIterator<Item = u64>) -> Vec<Frame> {
        self.source(modules).frames(addresses)
    }

    fn source<'a>(&'a mut self, modules: &'a Modules) -> FrameSource<'a> {
        FrameSource { symbols: &mut self.symbols, modules, root: &self.root }
    }

    fn access(&mut self, side: &Side, modules: &Modules, variable: Option<&str>) -> Access {
        let mut frames = self.frames(modules, side.stack.addresses());
        let mut spawned_at = self.frames(modules, side.spawned_at.addresses());
        let runs_test = spawned_at.iter().take_while(|frame| frame.is_std()).any(bookkeeping::is_libtest);
        if runs_test {
            spawned_at.clear();
        }
        trim(&mut spawned_at);
        Access {
            kind: access_type(side.kind, false),
            size: side.size,
            address: side.address,
            thread: side.thread,
            thread_name: thread_name(&side.name),
            cpu: side.cpu,
            interrupt: side.interrupt != 0,
            site: self.sources.site(&mut frames, variable),
            frames,
            spawned_at,
            runs_test,
            frees: side.kind.has(Kind::FREE),
            locks: None,
        }
    }
}

fn access_type(kind: Kind, is_reordered: bool) -> String {
    if kind.has(Kind::ASSERT) {
        return if kind.has(Kind::WRITE) { "assert no accesses" } else { "assert no writes" }.into();
    }
    let base = match (kind.has(Kind::READ), kind.has(Kind::WRITE)) {
        (true, true) => "read-write",
        (false, true) => "write",
        _ => "read",
    };
    match (kind.has(Kind::MARKED), is_reordered) {
        (false, false) => base.into(),
        (true, false) => format!("{base} (marked)"),
        (false, true) => format!("{base} (reordered)"),
        (true, true) => format!("{base} (marked, reordered)"),
    }
}
