//! Random executions of concurrent programs.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// The first words of memory are atomic variables, which may be accessed plainly too.
pub const VARIABLES: usize = 3;
pub const WORDS: usize = VARIABLES + 3;
pub const LOCKS: usize = 2;
pub const PIPES: usize = 3;
const MOST_THREADS: usize = 7;

#[derive(Clone, Copy, Debug)]
pub struct Ordering {
    pub acquires: bool,
    pub releases: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Plain {
        word: usize,
        bytes: u8,
        writes: bool,
    },
    /// A load, a store or both. A load reads the latest write.
    Atomic {
        word: usize,
        reads: bool,
        writes: bool,
        ordering: Ordering,
    },
    Fence(Ordering),
    Lock(usize),
    Unlock(usize),
    Spawn(usize),
    Join(usize),
    End,
    CallUnknown,
    Return,
    /// Ends the memory of a word, which is a write. The next access to it is an `Allocate`.
    Free(usize),
    /// Begins the memory of a word, which is a write too.
    Allocate(usize),
    Send(usize),
    /// Takes all that the pipe holds.
    Receive(usize),
    /// Starts a process, which gets the pipes.
    Expose,
    /// That process copies from one pipe to another. The thread of this event plays no part.
    Forward {
        from: usize,
        to: usize,
    },
    Membarrier,
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub thread: usize,
    pub action: Action,
    /// Uninstrumented code does it. In a call of uninstrumented code, the other events are a callback's.
    pub is_hidden: bool,
}

impl Event {
    /// Its thread, or a number that no thread has for the other process.
    pub fn actor(&self) -> usize {
        if matches!(self.action, Action::Forward { .. }) { MOST_THREADS } else { self.thread }
    }

    /// The word, its bytes, and whether they are written and whether atomically.
    pub fn access(&self) -> Option<(usize, u8, bool, bool)> {
        match self.action {
            Action::Plain { word, bytes, writes } => Some((word, bytes, writes, false)),
            Action::Atomic { word, writes, .. } => Some((word, u8::MAX, writes, true)),
            Action::Free(word) | Action::Allocate(word) => Some((word, u8::MAX, true, false)),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running,
    InUnknownCode,
    Ended,
    Joined,
}

/// What a program may use besides memory, atomics, locks and threads.
#[derive(Clone, Copy)]
pub struct Features {
    pub uninstrumented_code: bool,
    /// The allocator and the kernel.
    pub system: bool,
}

pub fn execution(seed: u64, features: Features) -> Vec<Event> {
    let mut random = StdRng::seed_from_u64(seed);
    let (mut threads, mut holders, mut events) = (vec![State::Running], [None; LOCKS], Vec::new());
    // Some programs order nearly all that they do, and some nothing.
    let strength = random.random_range(0.2..1.0);
    let length = random.random_range(20..120);
    let (mut is_freed, mut is_exposed) = ([false; WORDS], false);
    while events.len() < length {
        let (thread, other) = (random.random_range(0..threads.len()), random.random_range(0..threads.len()));
        let (state, lock) = (threads[thread], random.random_range(0..LOCKS));
        let ordering =
            Ordering { acquires: random.random_bool(strength), releases: random.random_bool(strength) };
        let (writes, variable) = (random.random(), random.random_range(0..VARIABLES));
        let (block, [pipe, to]) =
            (random.random_range(VARIABLES..WORDS), [(); 2].map(|()| random.random_range(0..PIPES)));
        let action = match random.random_range(0..if features.system { 48 } else { 32 }) {
            _ if matches!(state, State::Ended | State::Joined) => continue,
            0 => Action::Plain { word: variable, bytes: u8::MAX, writes },
            1..9 if is_freed[block] => Action::Allocate(block),
            1..9 => {
                let bytes = [0xff, 0xff, 0x0f, 0xf0, 0x18][random.random_range(0..5)];
                Action::Plain { word: block, bytes, writes }
            }
            9..19 => Action::Atomic { word: variable, reads: !writes || random.random(), writes, ordering },
            19..22 => Action::Fence(ordering),
            22..25 if holders[lock].is_none() => Action::Lock(lock),
            22..26 if holders[lock] == Some(thread) => Action::Unlock(lock),
            26..28 if threads.len() < MOST_THREADS => Action::Spawn(threads.len()),
            28 if threads[other] == State::Ended => Action::Join(other),
            29 if thread != 0 => Action::End,
            30 if features.uninstrumented_code && state == State::Running => Action::CallUnknown,
            32..35 if !is_freed[block] && state == State::Running => Action::Free(block),
            35..39 => Action::Send(pipe),
            39..43 => Action::Receive(pipe),
            43 if !is_exposed => Action::Expose,
            44..47 if is_exposed => Action::Forward { from: pipe, to },
            47 if random.random_bool(0.1) => Action::Membarrier,
            26..32 if state == State::InUnknownCode => Action::Return,
            _ => continue,
        };
        match action {
            Action::Lock(lock) => holders[lock] = Some(thread),
            Action::Unlock(lock) => holders[lock] = None,
            Action::Spawn(_) => threads.push(State::Running),
            Action::Join(other) => threads[other] = State::Joined,
            Action::End => threads[thread] = State::Ended,
            Action::CallUnknown => threads[thread] = State::InUnknownCode,
            Action::Return => threads[thread] = State::Running,
            Action::Free(word) | Action::Allocate(word) => is_freed[word] = !is_freed[word],
            Action::Expose => is_exposed = true,
            _ => {}
        }
        let may_hide = !matches!(
            action,
            Action::Spawn(_)
                | Action::End
                | Action::Return
                | Action::Allocate(_)
                | Action::Expose
                | Action::Membarrier
        );
        let is_hidden = state == State::InUnknownCode && may_hide && random.random_bool(0.8);
        events.push(Event { thread, action, is_hidden });
    }
    events
}
