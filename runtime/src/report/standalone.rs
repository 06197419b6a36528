//! A binary that runs with no harness makes its own session. It calls on `cargo-kcsan` to read
//! `KCSAN_OPTIONS` and to judge and print reports, so neither a parser nor a symboliser lives here.
//!
//! Start-up writes the statics before the session opens, and the counts only choose the exit code, so
//! all accesses are `Relaxed`.

use core::cell::UnsafeCell;
use core::ffi::CStr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use crate::data::zeroed::Zeroed;
use crate::platform::{self, File};
use crate::state::session::Session;
use crate::wire::{self, Header, Plain, Race, Settings, Side, Sidecar};

const RACE_EXIT_CODE: usize = 66;

/// One more than the session's descriptor, or 0 under the harness.
static SESSION_FILE: AtomicUsize = AtomicUsize::new(0);
static LOGGED_A_RACE: AtomicBool = AtomicBool::new(false);
// SAFETY: plain data, which only start-up writes.
static SIDECAR: Zeroed<UnsafeCell<Sidecar>> = unsafe { Zeroed::new() };

pub fn create_session() -> Option<*mut Header> {
    let file = File::in_memory(wire::SESSION_NAME, wire::SESSION_BYTES)?.out_of_the_way();
    let header = file.map_shared(wire::SESSION_BYTES)?.cast::<Header>();
    SESSION_FILE.store(file.0 + 1, Relaxed);
    let settings = read_sidecar().unwrap_or(Settings::STRICT);
    // SAFETY: the mapping is fresh and zeroed, and the helper has ended before it is read again.
    unsafe {
        (*header).magic = wire::MAGIC;
        (*header).plan.seed = platform::now();
        (*header).settings = settings;
        if platform::variable(c"KCSAN_OPTIONS").is_some_and(|options| !options.is_empty()) {
            (*header).settings.watchpoints = 0;
            if !call_helper(c"configure") {
                platform::die(b"kcsan: KCSAN_OPTIONS needs cargo-kcsan on PATH\n");
            }
            // The helper has said what is wrong.
            if (&raw const (*header).settings.watchpoints).read_volatile() == 0 {
                platform::exit_process(2);
            }
        }
        (*header).control.reset(&(*header).settings);
    }
    platform::at_exit(on_exit);
    Some(header)
}

fn read_sidecar() -> Option<Settings> {
    let mut buffer = [0; size_of::<Sidecar>()];
    let end = platform::executable_path(&mut buffer);
    buffer.get_mut(end..end + wire::SIDECAR_SUFFIX.len())?.copy_from_slice(wire::SIDECAR_SUFFIX.as_bytes());
    let file = File::open(CStr::from_bytes_until_nul(&buffer).ok()?, false)?;
    let length = file.read(&mut buffer);
    file.close();
    let (sidecar, _) =
        Sidecar::split_from(buffer.get(..length)?).filter(|read| read.0.magic == wire::MAGIC)?;
    // SAFETY: this is start-up.
    unsafe { *SIDECAR.get() = sidecar };
    Some(sidecar.settings)
}

fn call_helper(job: &CStr) -> bool {
    let mut path = Text::new();
    path.push(b"/proc/").number(platform::process_id().into(), 10).push(b"/fd/");
    path.number(SESSION_FILE.load(Relaxed) as u64 - 1, 10);
    let session = CStr::from_bytes_until_nul(&path.bytes).unwrap_or_default();
    // SAFETY: start-up has written it, and it never changes.
    let recorded = CStr::from_bytes_until_nul(unsafe { &(*SIDECAR.get()).helper }).unwrap_or_default();
    let mut programs = [recorded, c"cargo-kcsan"].into_iter().filter(|program| !program.is_empty());
    programs.any(|program| platform::run_program([program, wire::HELPER_COMMAND, job, session]))
}

/// Shows a race that has just been logged, if nobody else is reading the log.
pub fn show(session: Session, race: &Race) {
    if SESSION_FILE.load(Relaxed) == 0 || race.watcher.capture != 0 {
        return;
    }
    LOGGED_A_RACE.store(true, Relaxed);
    let printed = session.printed_to.load(Relaxed);
    let logged = session.log_end.load(Relaxed);
    let served = printed >= logged || (call_helper(c"report") && session.printed_to.load(Relaxed) != 0);
    if !served {
        session.printed_races.fetch_add(1, Relaxed);
        platform::write_stderr(b"BUG: KCSAN: data-race (put cargo-kcsan on PATH to see names)\n");
        [&race.watcher, &race.partner].into_iter().filter(|side| side.size != 0).for_each(print_unsymbolised);
    }
}

fn print_unsymbolised(side: &Side) {
    let mut line = Text::new();
    line.push(if side.kind.has(wire::Kind::WRITE) { b"write to 0x" } else { b"read to 0x" })
        .number(side.address, 16);
    line.push(b" by task ").number(side.thread.into(), 10).push(b":\n").print();
    for pc in side.stack.addresses() {
        let module = platform::modules().filter(|module| module.0 as u64 <= pc).max_by_key(|module| module.0);
        let (bias, path) = module.unwrap_or((0, b""));
        Text::new().push(b" ").push(path).push(b"+0x").number(pc - bias as u64, 16).push(b"\n").print();
    }
}

extern "C" fn on_exit() {
    let Some(session) = Session::get() else { return };
    // A watcher may not have got to its report yet.
    if LOGGED_A_RACE.load(Relaxed) && session.printed_to.load(Relaxed) < session.log_end.load(Relaxed) {
        call_helper(c"finish");
    }
    if LOGGED_A_RACE.load(Relaxed) && session.printed_races.load(Relaxed) != 0 {
        platform::flush_c_streams();
        platform::exit_process(RACE_EXIT_CODE);
    }
}

/// Notes a race that its watcher will show, in case the process exits first.
pub fn expect_race() {
    LOGGED_A_RACE.store(true, Relaxed);
}

pub fn after_fork() {
    LOGGED_A_RACE.store(false, Relaxed);
}

/// A short line, always ended by a zero. What does not fit is cut.
struct Text {
    bytes: [u8; 160],
    length: usize,
}

impl Text {
    fn new() -> Self {
        Self { bytes: [0; 160], length: 0 }
    }

    fn push(&mut self, text: &[u8]) -> &mut Self {
        for &byte in text.iter().take(self.bytes.len() - 1 - self.length) {
            self.bytes[self.length] = byte;
            self.length += 1;
        }
        self
    }

    fn number(&mut self, value: u64, radix: u64) -> &mut Self {
        if value >= radix {
            self.number(value / radix, radix);
        }
        self.push(&[b"0123456789abcdef"[(value % radix) as usize]])
    }

    fn print(&self) {
        platform::write_stderr(&self.bytes[..self.length]);
    }
}
