//! What the runtime keeps for each thread.

use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, compiler_fence};

use crate::data::dice::Dice;
use crate::data::zeroed::Zeroed;
use crate::detect::scout::{self, ThreadClocks};
use crate::detect::{sampler, weak};
use crate::platform;
use crate::state::session::Session;
use crate::wire::{Stack, ThreadName};

/// The state that annotations and the runtime's own work put a thread in. A signal handler starts
/// with a fresh one, as an interrupt does in the kernel.
#[derive(Clone, Copy, Default)]
pub struct Context {
    /// The thread is inside the runtime.
    pub busy: bool,
    pub in_flat_atomic: bool,
    pub atomic_depth: u16,
    pub disable_depth: u32,
    pub atomic_next: u32,
    /// One more than the index of the watchpoint at which the thread stalls, or 0.
    pub stalled_at: u16,
    /// The same for the code that the running signal handler interrupted.
    pub interrupted_stall: u16,
    /// The next access to this address is marked, after an assertion on its bits.
    pub marked_address: usize,
    /// The stack pointer at the entry of the running signal handler, or 0.
    pub interrupt_frame: usize,
}

/// Lives in thread storage, and starts as zeros.
#[repr(C)]
pub struct Local {
    /// Plain accesses that may still take the fast path.
    pub countdown: Cell<i32>,
    /// Atomic operations and ranges may take the fast path.
    pub casual: Cell<bool>,
    /// A release fence has run since the last atomic write.
    pub fenced: Cell<bool>,
    /// What `countdown` started from.
    pub granted: Cell<u32>,
    /// Plain accesses until the next sample, `granted` included.
    pub skip: Cell<u32>,
    pub id: Cell<u32>,
    pub capture: Cell<u32>,
    context: UnsafeCell<Context>,
    dice: Cell<Dice>,
    pub stack_top: Cell<usize>,
    pub stack_bytes: Cell<usize>,
    /// The block that Rust's allocator is freeing, which the `free` beneath it need not check again.
    pub freeing: Cell<usize>,
    /// The hash of a name that is too long for the kernel, or 0.
    pub long_name: Cell<u64>,
    pub peer: Cell<Option<&'static Peer>>,
    pub window: Cell<Option<&'static weak::Window>>,
}

const _: () = assert!(size_of::<Local>() <= platform::THREAD_STORAGE_BYTES);

#[inline(always)]
pub fn local() -> &'static Local {
    // SAFETY: the storage is large enough, zeros are valid, and `Local` cannot leave its thread.
    unsafe { &*platform::thread_storage().cast() }
}

impl Local {
    #[inline(always)]
    pub fn context(&self) -> Context {
        // SAFETY: only this thread has it, and a signal handler puts back what it found.
        unsafe { *self.context.get() }
    }

    #[inline(always)]
    pub fn change_context(&self, change: impl FnOnce(&mut Context)) {
        // SAFETY: as in `context`. `change` only assigns fields.
        change(unsafe { &mut *self.context.get() });
    }

    /// Sends the next access of any kind to the slow path, which then decides anew.
    pub fn pay_attention(&self) {
        let passed = self.granted.get().saturating_add_signed(-self.countdown.get());
        self.skip.set(self.skip.get().saturating_sub(passed));
        self.casual.set(false);
        self.countdown.set(0);
        self.granted.set(0);
    }

    pub fn is_on_stack(&self, address: usize) -> bool {
        self.stack_top.get().wrapping_sub(address) <= self.stack_bytes.get()
    }

    /// Whether `address` is in the stack or the local storage, which libc hands on from thread to thread.
    pub fn owns(&self, address: usize) -> bool {
        self.is_on_stack(address)
            || (self.stack_top.get()..platform::pthread_self()).contains(&address)
                && self.stack_top.get() != 0
    }

    /// Judged by the stack pointer, so that a handler which left by `longjmp` is not believed to run on.
    pub fn in_interrupt(&self) -> bool {
        const HANDLER_STACK_BYTES: usize = 256 << 10;
        self.context().interrupt_frame.wrapping_sub(platform::stack_pointer()) < HANDLER_STACK_BYTES
    }

    /// A number below `bound`, or 0 if that is 0.
    pub fn random_below(&self, bound: u32) -> u32 {
        let mut dice = self.dice.get();
        let number = dice.below(bound);
        self.dice.set(dice);
        number
    }

    /// Sets up a thread that the runtime sees for the first time.
    #[cold]
    pub fn adopt(&self, session: Session, peer: Option<&'static Peer>) {
        self.id.set(platform::thread_id());
        self.peer.set(peer);
        let ordinal = peer.map_or(self.id.get(), |peer| peer.ordinal.get());
        self.dice.set(Dice::new([session.plan.seed, ordinal.into()]));
        self.skip.set(sampler::next_skip(session, self));
        if peer.is_some() {
            // SAFETY: the key was made at start-up, so it is one of the 32 that need no allocation.
            // Relaxed: opening the session published it.
            unsafe { platform::pthread_setspecific(EXIT_KEY.load(Relaxed), FIRST_EXIT_ROUND) };
        }
    }
}

/// Runs `work` as the runtime, unless it has not started or this thread is inside it already.
#[inline(always)]
pub fn enter<R>(work: impl FnOnce(Session, &'static Local) -> R) -> Option<R> {
    let local = local();
    let Some(session) = Session::get().filter(|_| !local.context().busy) else {
        local.countdown.set(0);
        return None;
    };
    weak::pause_stepping(local);
    local.change_context(|context| context.busy = true);
    // A signal handler must see the flag set for as long as the work is under way.
    compiler_fence(SeqCst);
    if local.id.get() == 0 {
        local.adopt(session, Peer::claim(session, None));
    }
    let result = work(session, local);
    compiler_fence(SeqCst);
    local.change_context(|context| context.busy = false);
    weak::resume_stepping(local);
    Some(result)
}

/// The part of a thread's state that its parent prepares. Only one of the two uses it at a time.
pub struct Peer {
    in_use: AtomicBool,
    /// The order of creation. The main thread is 0.
    pub ordinal: Cell<u32>,
    /// The ordinal of the ancestor that the main thread started.
    pub root: Cell<u32>,
    /// That ancestor's name. Empty in the ancestor itself, which names itself once it runs.
    inherited_root_name: Cell<ThreadName>,
    pub spawned_at: UnsafeCell<Stack>,
    pub launch: Cell<Launch>,
    pub clocks: ThreadClocks,
}

/// What a new thread takes over from its parent.
#[derive(Clone, Copy)]
pub struct Launch {
    pub routine: usize,
    pub argument: usize,
    pub stack_bytes: usize,
    pub capture: u32,
}

/// Threads beyond this many at once are sampled but not scouted.
const MAX_PEERS: usize = 4096;
// SAFETY: zeros are a free peer, and `in_use` gives each to one thread.
static PEERS: Zeroed<[Peer; MAX_PEERS]> = unsafe { Zeroed::new() };
static NEXT_ORDINAL: AtomicU32 = AtomicU32::new(0);
/// The last process to get a second thread. A child of `fork` or `clone` starts with one.
static THREADED_PROCESS: AtomicU32 = AtomicU32::new(0);
/// Threads that have been created and have not begun to run.
pub static STARTING: AtomicUsize = AtomicUsize::new(0);
static EXIT_KEY: AtomicU32 = AtomicU32::new(0);
const FIRST_EXIT_ROUND: usize = 1;

impl Peer {
    pub fn claim(session: Session, parent: Option<&Peer>) -> Option<&'static Self> {
        // Acquire: pairs with `release`. The load before it is only a hint.
        let peer =
            PEERS.iter().find(|peer| !peer.in_use.load(Relaxed) && !peer.in_use.swap(true, Acquire))?;
        // Relaxed: it only hands out numbers.
        let ordinal = NEXT_ORDINAL.fetch_add(1, Relaxed);
        if ordinal != 0 {
            // Relaxed: a hint.
            THREADED_PROCESS.store(platform::process_id(), Relaxed);
        }
        let ancestor = parent.filter(|parent| parent.ordinal.get() != 0);
        peer.ordinal.set(ordinal);
        peer.root.set(ancestor.map_or(ordinal, |parent| parent.root.get()));
        peer.inherited_root_name.set(ancestor.map_or([0; 16], Peer::root_name));
        // SAFETY: the peer is ours.
        unsafe { (*peer.spawned_at.get()).0[0] = 0 };
        scout::thread_created(session, peer, parent);
        Some(peer)
    }

    pub fn release(&self) {
        // Release: the next owner must not see our writes come late.
        self.in_use.store(false, Release);
    }

    /// Only the peer's own thread may ask.
    pub fn root_name(&self) -> ThreadName {
        if self.root.get() == self.ordinal.get() {
            local().name_as_root()
        } else {
            self.inherited_root_name.get()
        }
    }
}

pub fn is_multithreaded() -> bool {
    // Relaxed: a hint.
    let threaded = THREADED_PROCESS.load(Relaxed);
    threaded != 0 && threaded == platform::process_id()
}

/// Prepares for threads, and adopts the one that starts the runtime.
pub fn start(session: Session) {
    const MAIN_STACK_BYTES: usize = 8 << 20;
    // Frames of `main` lie a little above those of the constructor that runs this.
    const CONSTRUCTOR_DEPTH: usize = 256;
    // SAFETY: writes one u32, before other threads use it.
    unsafe { platform::pthread_key_create(EXIT_KEY.as_ptr(), on_exit) };
    let local = local();
    if platform::thread_id() == platform::process_id() {
        local.stack_top.set(platform::stack_pointer() + CONSTRUCTOR_DEPTH);
        local.stack_bytes.set(MAIN_STACK_BYTES);
    }
    local.adopt(session, Peer::claim(session, None));
}

extern "C" fn on_exit(round: usize) {
    if round == FIRST_EXIT_ROUND {
        // A thread that was cancelled in a stall never makes its access, so this never ends.
        crate::detect::watch::Interruption::of(local().context().stalled_at);
        // Come back after the program's own destructors, whose accesses count too.
        // SAFETY: as in `adopt`.
        unsafe { platform::pthread_setspecific(EXIT_KEY.load(Relaxed), round + 1) };
        return;
    }
    enter(|session, local| {
        weak::close(local);
        crate::detect::watch::end_leaked_scopes(session, local);
        scout::finish(session, local, platform::pthread_self());
        if let Some(peer) = local.peer.take() {
            peer.release();
        }
    });
}
