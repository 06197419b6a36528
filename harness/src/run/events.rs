//! Decodes a session's log. The program under test could have scribbled on it, so nothing is trusted.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use kcsan_runtime::wire::postmortem::{self, LastStack};
use kcsan_runtime::wire::registry::Registry;
use kcsan_runtime::wire::schedule::{SiteRecord, Step};
use kcsan_runtime::wire::{
    self, AtomicSite, Blame, Header, Plain, RecordHead, RelaxedConflict, Suspect, tag,
};

use super::names;

/// The files that a process has loaded, each with its load bias, in rising order.
pub(crate) type Modules = Arc<Vec<(u64, PathBuf)>>;

pub(crate) struct RawRace {
    pub(crate) race: wire::Race,
    pub(crate) blame: Vec<Blame>,
    pub(crate) modules: Modules,
    /// The full names of the watcher's thread and of the partner's.
    pub(crate) thread_names: [String; 2],
}

pub(crate) struct RawStack {
    pub(crate) last: LastStack,
    pub(crate) thread_name: String,
    pub(crate) modules: Modules,
}

pub(crate) enum Event {
    Race(Box<RawRace>),
    Suspect(Suspect, Modules),
    AtomicSite(Box<AtomicSite>, Modules),
    RelaxedConflict(Box<RelaxedConflict>, Modules),
    LastStack(Box<RawStack>),
    SchedulingSite(Box<SiteRecord>, Modules),
    Step(Box<Step>, Modules),
}

/// The words of a log that have been handed out so far.
#[derive(Clone, Copy)]
pub(crate) struct Log<'a>(&'a [AtomicU64], Option<&'a Registry>);

impl Log<'_> {
    /// # Safety
    /// `header` starts a whole session that outlives the result.
    pub(crate) unsafe fn of(header: *const Header) -> Self {
        // SAFETY: by the contract. The length is held within the session.
        unsafe {
            let bytes = ((*header).log_end.load(Relaxed) as usize).min(wire::SESSION_BYTES - wire::LOG_START);
            let words = std::slice::from_raw_parts(header.byte_add(wire::LOG_START).cast(), bytes / 8);
            Self(words, Some(&(*header).registry))
        }
    }
}

/// Remembers how far a log has been read.
#[derive(Default)]
pub(crate) struct Reader {
    words_read: usize,
    modules: HashMap<u64, Modules>,
}

impl Reader {
    pub(crate) fn bytes_read(&self) -> u64 {
        self.words_read as u64 * 8
    }

    /// While the writers are `live` it stops at an unfinished record. Afterwards it takes what is there.
    pub(crate) fn next(&mut self, log: Log<'_>, live: bool) -> Option<Event> {
        const HEAD_WORDS: usize = size_of::<RecordHead>() / 8;
        loop {
            let rest = log.0.get(self.words_read..)?;
            // Acquire: the tag, in the first word, publishes the record.
            let bytes_of = |words: &[AtomicU64]| {
                words.iter().flat_map(|word| word.load(Acquire).to_ne_bytes()).collect::<Vec<u8>>()
            };
            let (head, _) = RecordHead::split_from(&bytes_of(rest.get(..HEAD_WORDS)?))?;
            if live && matches!(head.tag, 0 | tag::PROVISIONAL_RACE) {
                return None;
            }
            let words = HEAD_WORDS + (head.body_bytes as usize).div_ceil(8);
            let body = bytes_of(rest.get(HEAD_WORDS..words)?);
            self.words_read += words;
            if let Some(event) = self.decode(head, &body[..head.body_bytes as usize], log.1) {
                return Some(event);
            }
        }
    }

    fn decode(&mut self, head: RecordHead, body: &[u8], registry: Option<&Registry>) -> Option<Event> {
        let modules = || self.modules.get(&head.pid).cloned().unwrap_or_default();
        match head.tag {
            tag::SUSPECT => Some(Event::Suspect(Suspect::split_from(body)?.0, modules())),
            tag::ATOMIC_SITE => Some(Event::AtomicSite(Box::new(AtomicSite::split_from(body)?.0), modules())),
            tag::RELAXED_CONFLICT => {
                Some(Event::RelaxedConflict(Box::new(RelaxedConflict::split_from(body)?.0), modules()))
            }
            tag::RACE | tag::PROVISIONAL_RACE => {
                let (race, mut rest) = wire::Race::split_from(body)?;
                let blame = take(&mut rest, race.blame_count)?;
                let thread_names = [&race.watcher, &race.partner]
                    .map(|side| names::whole(registry, &side.name, &side.root_name));
                Some(Event::Race(Box::new(RawRace { race, blame, modules: modules(), thread_names })))
            }
            tag::SCHEDULING_SITE => {
                Some(Event::SchedulingSite(Box::new(SiteRecord::split_from(body)?.0), modules()))
            }
            tag::STEP => Some(Event::Step(Box::new(Step::split_from(body)?.0), modules())),
            postmortem::TAG => {
                let (last, _) = LastStack::split_from(body)?;
                let thread_name = names::whole(registry, &last.name, &last.root_name);
                Some(Event::LastStack(Box::new(RawStack { last, thread_name, modules: modules() })))
            }
            tag::MODULES => {
                self.modules.insert(head.pid, decode_modules(body));
                None
            }
            _ => None,
        }
    }
}

fn take<T: Plain>(bytes: &mut &[u8], count: u32) -> Option<Vec<T>> {
    let next = |_| {
        let value;
        (value, *bytes) = T::split_from(bytes)?;
        Some(value)
    };
    (0..count).map(next).collect()
}

fn decode_modules(mut body: &[u8]) -> Modules {
    let next = || {
        let [bias, length] = take::<u64>(&mut body, 2)?[..] else { return None };
        Some((bias, OsStr::from_bytes(body.split_off(..length as usize)?).into()))
    };
    let mut modules: Vec<(u64, PathBuf)> =
        std::iter::from_fn(next).filter(|module: &(u64, PathBuf)| module.1.file_name().is_some()).collect();
    modules.sort();
    Arc::new(modules)
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn append(log: &mut Vec<u8>, tag: u32, body: &[u8]) {
        log.extend(RecordHead { tag, body_bytes: body.len() as u32, pid: 7 }.as_bytes());
        log.extend(body);
        log.resize(log.len().next_multiple_of(8), 0);
    }

    fn read(log: &[u8], live: bool) -> Vec<Event> {
        let words: Vec<AtomicU64> =
            log.chunks_exact(8).map(|word| u64::split_from(word).unwrap().0.into()).collect();
        let mut reader = Reader::default();
        std::iter::from_fn(|| reader.next(Log(&words, None), live)).collect()
    }

    /// A log, and the old value and the number of culprits of each race in it.
    fn random_log(random: &mut StdRng) -> (Vec<u8>, Vec<(u64, usize)>) {
        let (mut log, mut races) = (Vec::new(), Vec::new());
        append(&mut log, tag::MODULES, &[4096u64.as_bytes(), 5u64.as_bytes(), b"/a/bc"].concat());
        for _ in 0..random.random_range(0..6) {
            let race = wire::Race {
                old_value: random.random(),
                blame_count: random.random_range(0..4),
                ..Plain::zeroed()
            };
            append(
                &mut log,
                tag::RACE,
                &[race.as_bytes(), &Blame::zeroed().as_bytes().repeat(race.blame_count as usize)].concat(),
            );
            races.push((race.old_value, race.blame_count as usize));
        }
        (log, races)
    }

    #[test]
    fn races_come_back_as_they_were_written() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..100 {
            let (log, written) = random_log(&mut random);
            let summary = |event| match event {
                Event::Race(raw) if *raw.modules == [(4096, "/a/bc".into())] => {
                    (raw.race.old_value, raw.blame.len())
                }
                _ => panic!("not a race in its module"),
            };
            assert_eq!(read(&log, true).into_iter().map(summary).collect::<Vec<_>>(), written);
        }
    }

    #[test]
    fn damage_never_adds_a_race() {
        let mut random = StdRng::seed_from_u64(2);
        for _ in 0..500 {
            let (mut log, written) = random_log(&mut random);
            for _ in 0..random.random_range(0..40) {
                let at = random.random_range(0..log.len());
                log[at] = random.random();
            }
            log.truncate(random.random_range(0..=log.len()));
            assert!(
                read(&log, false).iter().filter(|event| matches!(event, Event::Race(_))).count()
                    <= written.len()
            );
        }
    }

    #[test]
    fn an_unfinished_race_waits_for_its_writer_but_survives_a_crash() {
        let mut log = Vec::new();
        append(&mut log, 0, &[1; 24]);
        append(&mut log, tag::PROVISIONAL_RACE, wire::Race::zeroed().as_bytes());
        assert_eq!((read(&log, true).len(), read(&log, false).len()), (0, 1));
    }
}
