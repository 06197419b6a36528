//! This process's view of its session: the settings, the counters and the log.

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64};

use crate::platform::{self, File};
use crate::wire::{self, Counter, Header, Plain, RecordHead, tag};

static HEADER: AtomicPtr<Header> = AtomicPtr::new(null_mut());

/// When the runtime started, by the clock and in ticks. Relaxed: written before the session opens.
static STARTED_AT: AtomicU64 = AtomicU64::new(0);
static FIRST_TICK: AtomicU32 = AtomicU32::new(0);

pub fn start_clock() {
    platform::choose_clock();
    STARTED_AT.store(platform::now(), Relaxed);
    FIRST_TICK.store(platform::ticks(), Relaxed);
}

pub fn started_at() -> u64 {
    STARTED_AT.load(Relaxed)
}

pub fn microseconds_since(tick: u32) -> u32 {
    let (elapsed_us, now) = ((platform::now() - started_at()) / 1000, platform::ticks());
    // Clocks of different cores may disagree by a little.
    let ticks = (now.wrapping_sub(tick) as i32).max(0) as u64;
    (ticks * elapsed_us / u64::from(now.wrapping_sub(FIRST_TICK.load(Relaxed))).max(1)) as u32
}

/// The session, once the runtime has started.
#[derive(Clone, Copy)]
pub struct Session(&'static Header);

impl core::ops::Deref for Session {
    type Target = Header;

    fn deref(&self) -> &Header {
        self.0
    }
}

/// Maps the session that the harness named, if there is one and it is from this build of the tool.
pub fn inherited() -> Option<*mut Header> {
    let (name, mut value) = (wire::SESSION_VARIABLE, [0; 64]);
    // A test may have cleared its child's environment.
    let path = platform::variable(name).or_else(|| platform::ancestral_variable(name, &mut value));
    let file = File::open(path.unwrap_or(wire::SESSION_DESCRIPTOR_PATH), true)?.out_of_the_way();
    let mapping =
        (file.length() == wire::SESSION_BYTES).then(|| file.map_shared(wire::SESSION_BYTES)).flatten();
    // SAFETY: the mapping is longer than a header.
    let header =
        mapping.map(<*mut u8>::cast::<Header>).filter(|&header| unsafe { (*header).magic } == wire::MAGIC);
    if header.is_none() {
        file.close();
    }
    header
}

impl Session {
    /// # Safety
    /// `header` starts a whole session that stays mapped, and whose plain fields change no more.
    pub unsafe fn at(header: *mut Header) -> Self {
        // SAFETY: by the contract.
        Self(unsafe { &*header })
    }

    /// Lets the hooks see the session, and with it all that start-up has prepared.
    pub fn open(self) {
        // Release: pairs with `get`.
        HEADER.store(core::ptr::from_ref(self.0).cast_mut(), Release);
    }

    #[inline]
    pub fn get() -> Option<Self> {
        // SAFETY: only `open` stores here. Acquire: pairs with it.
        unsafe { HEADER.load(Acquire).as_ref() }.map(Self)
    }

    pub fn header(self) -> &'static Header {
        self.0
    }

    pub fn has(self, flag: u32) -> bool {
        self.settings.flags & flag != 0
    }

    pub fn is_enabled(self) -> bool {
        // Relaxed: a switch that may take effect a little late.
        self.control.enabled.load(Relaxed) != 0
    }

    pub fn count(self, counter: Counter) {
        // Relaxed: a statistic.
        self.control.counter(counter).fetch_add(1, Relaxed);
    }

    pub fn count_delay(self, nanoseconds: u64) {
        // Relaxed: a statistic.
        self.delayed_us.fetch_add(nanoseconds.div_ceil(1000), Relaxed);
    }

    /// Reserves a record, unless it would end past `limit` bytes of the session.
    fn reserve(self, pid: u64, body_bytes: usize, limit: usize) -> Option<Record> {
        let bytes = (size_of::<RecordHead>() + body_bytes.next_multiple_of(8)) as u64;
        let grown = |end: u64| end.checked_add(bytes).filter(|&end| end <= (limit - wire::LOG_START) as u64);
        // Relaxed: it only shares out space. The tag publishes the contents.
        let offset = wire::LOG_START + self.log_end.fetch_update(Relaxed, Relaxed, grown).ok()? as usize;
        // The harness reads the tag while it is 0, so that alone is left unwritten.
        let head = RecordHead { tag: 0, body_bytes: body_bytes as u32, pid };
        // SAFETY: the range is inside the mapping, and ours alone.
        unsafe {
            let start = HEADER.load(Relaxed).cast::<u8>().add(offset);
            start.add(4).copy_from(head.as_bytes()[4..].as_ptr(), size_of::<RecordHead>() - 4);
            Some(Record { start, body_bytes })
        }
    }

    /// Appends a record made of `parts`. Suspects and atomic sites may fill only half of the log, which
    /// leaves room for races.
    pub fn append(self, tag: u32, parts: &[&[u8]]) -> Option<Record> {
        let pid = platform::process_id().into();
        self.log_modules(pid);
        let limit = if matches!(tag, tag::SUSPECT | tag::ATOMIC_SITE) {
            wire::SESSION_BYTES / 2
        } else {
            wire::SESSION_BYTES
        };
        let record = self.reserve(pid, parts.iter().map(|part| part.len()).sum(), limit)?;
        parts.iter().fold(0, |offset, part| record.write(offset, part));
        record.commit(tag);
        Some(record)
    }

    /// Tells the harness which files are loaded where, if that has changed.
    fn log_modules(self, pid: u64) {
        static LOGGED: AtomicU64 = AtomicU64::new(0);
        const EXECUTABLE_PATH_BYTES: usize = 1024;
        let (fingerprint, bytes) = platform::modules().fold((pid, 0), |(hash, bytes), (bias, path)| {
            (hash.rotate_left(7) ^ bias as u64, bytes + 16 + path.len())
        });
        // Acquire and Release: a record that relies on the list is reserved after the list.
        if LOGGED.load(Acquire) == fingerprint {
            return;
        }
        let mut executable = [0; EXECUTABLE_PATH_BYTES];
        let length = platform::executable_path(&mut executable);
        let Some(record) = self.reserve(pid, bytes + length, wire::SESSION_BYTES) else { return };
        platform::modules().enumerate().fold(0, |offset, (index, (bias, path))| {
            let path = if index == 0 { &executable[..length] } else { path };
            let numbers = [bias as u64, path.len() as u64];
            [numbers[0].as_bytes(), numbers[1].as_bytes(), path]
                .iter()
                .fold(offset, |at, part| record.write(at, part))
        });
        record.commit(tag::MODULES);
        LOGGED.store(fingerprint, Release);
    }
}

/// A record's place in the log.
#[derive(Clone, Copy)]
pub struct Record {
    start: *mut u8,
    body_bytes: usize,
}

impl Record {
    /// Writes into the body, if the bytes fit, and returns the offset after them.
    pub fn write(self, offset: usize, bytes: &[u8]) -> usize {
        if offset + bytes.len() <= self.body_bytes {
            // SAFETY: inside the record, which one thread at a time holds.
            unsafe {
                self.start.add(size_of::<RecordHead>() + offset).copy_from(bytes.as_ptr(), bytes.len())
            };
        }
        offset + bytes.len()
    }

    pub fn commit(self, tag: u32) {
        // SAFETY: a record starts with its aligned tag. Release: publishes the body to the harness.
        unsafe { AtomicU32::from_ptr(self.start.cast()) }.store(tag, Release);
    }
}
