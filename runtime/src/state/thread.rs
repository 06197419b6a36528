//! What the runtime keeps for each thread.

use core::cell::{Cell, UnsafeCell};

use super::thread_info::ThreadInfo;
use super::thread_state::ThreadState;
use crate::data::random::Random;
use crate::data::shadow_value::ShadowValue;
use crate::platform;

/// The state that annotations and the runtime's own work put a thread in. A signal handler starts
/// with a fresh one, as an interrupt does in the kernel.
#[derive(Clone, Copy, Default)]
pub struct Context {
    /// The thread is inside the runtime.
    pub busy: bool,
    /// The thread has made a system call, and has yet to acquire the clock of the kernel.
    pub must_acquire_kernel: bool,
    /// How deep the thread is in the allocator.
    pub in_allocator: u8,
    /// How deep it is in std's own bookkeeping of threads.
    pub in_housekeeping: u8,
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
    /// Plain accesses that may still take the fast path. Hooks in assembly expect it first.
    pub countdown: Cell<i32>,
    /// Atomic operations and ranges may take the fast path.
    pub has_fast_atomics: Cell<bool>,
    /// Atomic operations may skip all that the runtime does for them but the clocks and the shadow.
    pub has_lean_atomics: Cell<bool>,
    /// What `countdown` started from.
    pub granted: Cell<u32>,
    /// Plain accesses until the next sample, `granted` included.
    pub skip: Cell<u32>,
    pub id: Cell<u32>,
    pub capture: Cell<u32>,
    /// The thread's number, while the scheduler controls it.
    pub scheduled: Cell<Option<u16>>,
    /// The scheduler has seen the thread end, and only libc runs on it now.
    pub has_left_scheduler: Cell<bool>,
    /// The session's registry lists the thread as having something to race with.
    pub is_noted_as_concurrent: Cell<bool>,
    context: UnsafeCell<Context>,
    random: Cell<Random>,
    pub stack_top: Cell<usize>,
    pub stack_bytes: Cell<usize>,
    /// The hash of a name that is too long for the kernel, or 0.
    pub long_name: Cell<u64>,
    /// How deep the stack was when the thread last started another, which may hold pointers into that part.
    pub shared_stack_bytes: Cell<usize>,
    pub info: Cell<Option<&'static ThreadInfo>>,
    pub state: Cell<Option<&'static ThreadState>>,
    /// The thread's slot and epoch, while redundant accesses may skip the slow path. Otherwise `NONE`.
    pub stamp: Cell<ShadowValue>,
    pub uninstrumented: UninstrumentedCall,
}

/// The state of a thread's call into uninstrumented code.
pub struct UninstrumentedCall {
    /// The stack pointer and return address of the outermost call into it, or zeros.
    pub call: Cell<(usize, usize)>,
    /// While this is not 0, the thread counts as being in uninstrumented code, whatever its stack looks like.
    pub depth: Cell<u32>,
    /// The thread has run uninstrumented code, or has registered an uninstrumented destructor.
    pub has_happened: Cell<bool>,
    /// The arguments of the `pthread_once` that it is calling.
    pub once: Cell<(usize, usize)>,
    /// Functions that are about to be called. A signal handler may add its own.
    pub targets: [Cell<usize>; 4],
    pub target_count: Cell<u8>,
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
    #[inline]
    pub fn leave_fast_path(&self) {
        let passed = self.granted.get().saturating_add_signed(-self.countdown.get());
        self.skip.set(self.skip.get().saturating_sub(passed));
        self.has_fast_atomics.set(false);
        self.has_lean_atomics.set(false);
        self.stamp.set(ShadowValue::NONE);
        self.countdown.set(0);
        self.granted.set(0);
    }

    #[inline(always)]
    pub fn is_on_stack(&self, address: usize) -> bool {
        self.stack_top.get().wrapping_sub(address) <= self.stack_bytes.get()
    }

    /// Whether `address` is in a frame that began after the thread last started another.
    #[inline(always)]
    pub fn is_in_unshared_frame(&self, address: usize) -> bool {
        (self.shared_stack_bytes.get()..self.stack_bytes.get())
            .contains(&self.stack_top.get().wrapping_sub(address))
    }

    /// The stack pointer decides, so that a handler which left by `longjmp` does not count as running.
    #[inline(always)]
    pub fn in_interrupt(&self) -> bool {
        const HANDLER_STACK_BYTES: usize = 256 << 10;
        self.context().interrupt_frame.wrapping_sub(platform::stack_pointer()) < HANDLER_STACK_BYTES
    }

    /// A number below `bound`, or 0 if that is 0.
    pub fn random_below(&self, bound: u32) -> u32 {
        let mut random = self.random.get();
        let number = random.below(bound);
        self.random.set(random);
        number
    }

    pub fn seed(&self, seeds: [u64; 2]) {
        self.random.set(Random::new(seeds));
    }
}
