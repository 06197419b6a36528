//! Lists what took part in a run: the threads' whole names, and the programs that were started.
//!
//! It only says which test a thread belongs to, and the harness trusts none of it. Entries are
//! published by a `Release` store of the field that is read first. All else is `Relaxed`.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use super::records::ThreadName;

/// The kernel keeps this much of a thread's name.
pub const NAME_BYTES: usize = size_of::<ThreadName>() - 1;
/// Starts a [`ThreadName`] that stands for a longer one.
const ALIAS_MARK: u8 = 1;
const PROBES: usize = 16;
const MOST_PROCESSES: usize = 4096;

#[repr(C)]
pub struct Registry {
    text_end: AtomicU32,
    child_count: AtomicU32,
    attached_count: AtomicU32,
    /// Nonzero once a thread found no room in `threads`.
    overflowed: AtomicU32,
    threads: [Thread; 1 << 15],
    children: [Child; MOST_PROCESSES],
    attached: [AtomicU32; MOST_PROCESSES],
    /// Strings, each ended by a zero.
    text: [AtomicU8; 1 << 20],
}

#[repr(C)]
struct Thread {
    hash: AtomicU64,
    whole_name: AtomicU32,
    is_concurrent: AtomicU32,
}

#[repr(C)]
struct Child {
    process: AtomicU32,
    program: AtomicU32,
    owner: [AtomicU64; 2],
}

/// FNV-1a. It is never 0.
pub fn hash_of(name: &[u8]) -> u64 {
    let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    name.iter().fold(0xcbf2_9ce4_8422_2325, step).max(1)
}

/// What stands in the log for the long name with this hash.
pub fn alias(hash: u64) -> ThreadName {
    let digit = |index: usize| b"0123456789abcdef"[(hash >> (4 * index)) as usize % 16];
    core::array::from_fn(|index| match index {
        0 => ALIAS_MARK,
        NAME_BYTES => 0,
        _ => digit(index),
    })
}

/// What stands in the log for a thread of this name.
pub fn logged_name(name: &[u8]) -> ThreadName {
    if name.len() > NAME_BYTES { alias(hash_of(name)) } else { cut_name(name) }
}

/// What the kernel keeps of a name.
pub fn cut_name(name: &[u8]) -> ThreadName {
    core::array::from_fn(|index| name.get(index).copied().filter(|_| index < NAME_BYTES).unwrap_or(0))
}

impl Registry {
    /// Returns one more than the offset of the copy, or 0 if there is no room.
    fn keep(&self, text: &[u8]) -> u32 {
        let grown = |end: u32| Some(end as usize + text.len() + 1).filter(|&end| end <= self.text.len());
        let start = self.text_end.fetch_update(Relaxed, Relaxed, |end| grown(end).map(|end| end as u32));
        let Ok(start) = start else { return 0 };
        self.text[start as usize..].iter().zip(text).for_each(|(cell, &byte)| cell.store(byte, Relaxed));
        start + 1
    }

    fn text(&self, kept: u32) -> impl Iterator<Item = u8> {
        let cells = self.text.get((kept as usize).wrapping_sub(1)..).unwrap_or_default();
        cells.iter().map(|cell| cell.load(Relaxed)).take_while(|&byte| byte != 0)
    }

    fn thread(&self, name: &ThreadName, adds: bool) -> Option<&Thread> {
        let hash = hash_of(name);
        for probe in 0..PROBES {
            let thread = &self.threads[((hash >> 32) as usize + probe) % self.threads.len()];
            match thread.hash.compare_exchange(0, if adds { hash } else { 0 }, Relaxed, Relaxed) {
                Ok(_) => return adds.then_some(thread),
                Err(known) if known == hash => return Some(thread),
                Err(_) => {}
            }
        }
        self.overflowed.fetch_or(adds.into(), Relaxed);
        None
    }

    pub fn add_name(&self, name: &[u8]) {
        let thread = self.thread(&logged_name(name), true);
        if let Some(thread) = thread.filter(|thread| thread.whole_name.load(Relaxed) == 0) {
            thread.whole_name.store(self.keep(name), Release);
        }
    }

    /// Empty unless `logged` is an alias.
    pub fn whole_name(&self, logged: &ThreadName) -> impl Iterator<Item = u8> {
        self.text(self.thread(logged, false).map_or(0, |thread| thread.whole_name.load(Acquire)))
    }

    /// Notes that a thread of this name has started a thread or a process, set a signal handler, or waited for a thread.
    pub fn add_concurrent(&self, logged: &ThreadName) {
        self.thread(logged, true).inspect(|thread| thread.is_concurrent.store(1, Relaxed));
    }

    /// The answer is true when in doubt.
    pub fn is_concurrent(&self, logged: &ThreadName) -> bool {
        let unknown = self.overflowed.load(Relaxed) != 0;
        self.thread(logged, false).map_or(unknown, |thread| thread.is_concurrent.load(Relaxed) != 0)
    }

    pub fn add_child(&self, process: u32, program: &[u8], owner: ThreadName) {
        let Some(child) = self.children.get(self.child_count.fetch_add(1, Relaxed) as usize) else { return };
        let owner = u128::from_le_bytes(owner);
        child.owner[0].store(owner as u64, Relaxed);
        child.owner[1].store((owner >> 64) as u64, Relaxed);
        child.program.store(self.keep(program), Relaxed);
        child.process.store(process, Release);
    }

    fn children(&self) -> impl Iterator<Item = (u32, &Child)> {
        let children = self.children.iter().take(self.child_count.load(Relaxed) as usize);
        children.map(|child| (child.process.load(Acquire), child)).filter(|&(process, _)| process != 0)
    }

    /// The test that started `process`.
    pub fn owner_of(&self, process: u32) -> Option<ThreadName> {
        let (_, child) = self.children().find(|&(known, _)| known == process)?;
        let [low, high] = [0, 1].map(|half| u128::from(child.owner[half].load(Relaxed)));
        Some((high << 64 | low).to_le_bytes())
    }

    pub fn add_attached(&self, process: u32) {
        let entry = self.attached.get(self.attached_count.fetch_add(1, Relaxed) as usize);
        entry.inspect(|entry| entry.store(process, Relaxed));
    }

    /// The processes that found the session, once for each program that they ran. `None` if too many did.
    pub fn attached(&self) -> Option<impl Iterator<Item = u32>> {
        let entries = self.attached.get(..self.attached_count.load(Relaxed) as usize)?;
        Some(entries.iter().map(|entry| entry.load(Relaxed)))
    }

    /// Each process that a checked one started, and its program.
    pub fn started(&self) -> impl Iterator<Item = (u32, impl Iterator<Item = u8>)> {
        self.children().map(|(process, child)| (process, self.text(child.program.load(Relaxed))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_with_one_start_are_told_apart() {
        // SAFETY: it is all atomic integers, in memory that is allocated for it.
        let registry: Box<Registry> =
            unsafe { Box::from_raw(std::alloc::alloc_zeroed(std::alloc::Layout::new::<Registry>()).cast()) };
        let names: [&[u8]; 2] = [b"a_long_module::first", b"a_long_module::second"];
        names.iter().for_each(|name| registry.add_name(name));
        registry.add_concurrent(&logged_name(names[1]));
        assert_eq!(names.map(|name| registry.is_concurrent(&logged_name(name))), [false, true]);
        assert_eq!(names.map(|name| registry.whole_name(&logged_name(name)).collect::<Vec<_>>()), names);
    }
}
