//! System calls, made directly so that `errno` stays as the program left it.

use core::ffi::CStr;
use core::ops::Range;
use core::sync::atomic::AtomicU32;

use super::processor::{IGNORED_ADDRESS_BITS, call, clone_thread, syscall};

/// The smallest size of a page. Larger ones are multiples of it.
pub const PAGE_BYTES: usize = 4096;
const CURRENT_DIRECTORY: usize = -100isize as usize;
const CLOSE_ON_EXEC: usize = 0o2_000_000;
const READ_WRITE: usize = 3;
const INTERRUPTED: isize = -4;

fn success(result: isize) -> Option<usize> {
    usize::try_from(result).ok()
}

pub fn process_id() -> u32 {
    // SAFETY: getpid takes nothing.
    unsafe { syscall(call::GETPID, []) as u32 }
}

/// If `process` is our parent, has the kernel kill us when it dies.
pub fn die_with_parent(process: u64) {
    // SAFETY: getppid takes nothing, and prctl(PR_SET_PDEATHSIG, SIGKILL) only numbers.
    unsafe {
        if process != 0 && syscall(call::GETPPID, []) as u64 == process {
            syscall(call::PRCTL, [1, 9]);
        }
    }
}

pub fn thread_id() -> u32 {
    // SAFETY: gettid takes nothing.
    unsafe { syscall(call::GETTID, []) as u32 }
}

pub fn current_cpu() -> u32 {
    let mut cpu = 0u32;
    // SAFETY: getcpu writes one u32.
    unsafe { syscall(call::GETCPU, [&raw mut cpu as usize]) };
    cpu
}

pub fn thread_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: prctl(PR_GET_NAME) writes at most 16 bytes.
    unsafe { syscall(call::PRCTL, [16, name.as_mut_ptr() as usize]) };
    name
}

pub fn name_thread(name: &CStr) {
    // SAFETY: prctl(PR_SET_NAME) reads the string.
    unsafe { syscall(call::PRCTL, [15, name.as_ptr() as usize]) };
}

fn timespec(nanoseconds: u64) -> [u64; 2] {
    [nanoseconds / 1_000_000_000, nanoseconds % 1_000_000_000]
}

/// A signal may cut it short.
pub fn sleep(nanoseconds: u64) {
    // SAFETY: nanosleep reads one timespec.
    unsafe { syscall(call::NANOSLEEP, [timespec(nanoseconds).as_ptr() as usize]) };
}

/// Whether the process has registered for `membarrier`, which shows in the call being allowed.
pub fn uses_membarrier() -> bool {
    const COMMANDS_THAT_NEED_IT: [usize; 3] = [8, 32, 128];
    // SAFETY: it takes only numbers.
    COMMANDS_THAT_NEED_IT.iter().any(|&command| unsafe { syscall(call::MEMBARRIER, [command, 0, 0]) } == 0)
}

pub fn yield_processor() {
    // SAFETY: sched_yield takes nothing.
    unsafe { syscall(call::SCHED_YIELD, []) };
}

/// The lower of the limits on address space and on data, in bytes.
pub fn memory_limit() -> usize {
    let limit = |resource| {
        let mut limits = [usize::MAX; 2];
        // SAFETY: prlimit writes two words.
        unsafe { syscall(call::PRLIMIT, [0, resource, 0, limits.as_mut_ptr() as usize]) };
        limits[0]
    };
    limit(9).min(limit(2))
}

#[derive(PartialEq, Eq)]
pub enum Waking {
    BySignal,
    Otherwise,
}

/// Sleeps while `word` holds `value`, for at most the given time.
pub fn wait_on(word: &AtomicU32, value: u32, nanoseconds: u64) -> Waking {
    let timeout = timespec(nanoseconds);
    let arguments = [word.as_ptr() as usize, 128, value as usize, timeout.as_ptr() as usize];
    // SAFETY: FUTEX_WAIT_PRIVATE reads the word and one timespec.
    if unsafe { syscall(call::FUTEX, arguments) } == INTERRUPTED {
        Waking::BySignal
    } else {
        Waking::Otherwise
    }
}

/// Slower than libc's way, but no program can replace it.
pub(super) fn read_clock(clock: usize, time: &mut [u64; 2]) {
    // SAFETY: clock_gettime writes one timespec.
    unsafe { syscall(call::CLOCK_GETTIME, [clock, time.as_mut_ptr() as usize]) };
}

pub fn wake(word: &AtomicU32) {
    // SAFETY: FUTEX_WAKE_PRIVATE touches no memory.
    unsafe { syscall(call::FUTEX, [word.as_ptr() as usize, 129, i32::MAX as usize]) };
}

/// Whether the 8 bytes at `address` can be read.
pub fn is_readable(address: usize) -> bool {
    const BAD_ADDRESS: isize = -14;
    let address = address & !IGNORED_ADDRESS_BITS;
    // SAFETY: rt_sigprocmask copies the set in before it rejects the invalid `how`.
    address >= PAGE_BYTES
        && unsafe { syscall(call::RT_SIGPROCMASK, [usize::MAX, address, 0, 8]) } != BAD_ADDRESS
}

/// Zeroed memory.
pub fn map_private(bytes: usize) -> Option<*mut u8> {
    const PRIVATE_ANONYMOUS_UNRESERVED: usize = 0x4022;
    // SAFETY: the kernel picks a free place.
    let address =
        unsafe { syscall(call::MMAP, [0, bytes, READ_WRITE, PRIVATE_ANONYMOUS_UNRESERVED, usize::MAX]) };
    success(address).map(|address| address as *mut u8)
}

/// # Safety
/// The range is the runtime's own, and nothing uses it any more.
pub unsafe fn unmap(start: usize, bytes: usize) {
    // SAFETY: by the contract.
    unsafe { syscall(call::MUNMAP, [start, bytes]) };
}

pub const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Zeroed memory that costs one page fault and one entry of the TLB, if the kernel has huge pages to give.
pub fn map_huge_page() -> Option<*mut u8> {
    const HUGE_PAGE: usize = 14;
    let mapping = map_private(2 * HUGE_PAGE_BYTES)?;
    let start = mapping.map_addr(|start| start.next_multiple_of(HUGE_PAGE_BYTES));
    let before = start.addr() - mapping.addr();
    // SAFETY: it gives back what lies around the page in our own mapping, and the rest is only advice.
    unsafe {
        unmap(mapping.addr(), before);
        unmap(start.addr() + HUGE_PAGE_BYTES, HUGE_PAGE_BYTES - before);
        syscall(call::MADVISE, [start.addr(), HUGE_PAGE_BYTES, HUGE_PAGE]);
    }
    Some(start)
}

/// Takes the page faults of a table all at once, which is several times cheaper.
pub fn populate<T>(table: &T) {
    const POPULATE_WRITE: usize = 23;
    let start = core::ptr::from_ref(table).addr();
    // SAFETY: it changes no contents, and an older kernel refuses it.
    unsafe { syscall(call::MADVISE, [start & !(PAGE_BYTES - 1), size_of::<T>(), POPULATE_WRITE]) };
}

pub fn make_code_writable(text: &Range<usize>) -> bool {
    let start = text.start & !(PAGE_BYTES - 1);
    // SAFETY: mprotect only adds a right.
    unsafe { syscall(call::MPROTECT, [start, text.end - start, 7]) == 0 }
}

/// Writes the path of the running executable to the start of `buffer`, and returns its length.
pub fn executable_path(buffer: &mut [u8]) -> usize {
    // SAFETY: readlink writes within the buffer.
    let length = unsafe {
        syscall(
            call::READLINKAT,
            [
                CURRENT_DIRECTORY,
                c"/proc/self/exe".as_ptr() as usize,
                buffer.as_mut_ptr() as usize,
                buffer.len(),
            ],
        )
    };
    success(length).unwrap_or(0)
}

pub fn write_stderr(text: &[u8]) {
    // SAFETY: write reads within the slice.
    unsafe { syscall(call::WRITE, [2, text.as_ptr() as usize, text.len()]) };
}

pub fn exit_process(code: usize) -> ! {
    loop {
        // SAFETY: exit_group does not return.
        unsafe { syscall(call::EXIT_GROUP, [code]) };
    }
}

pub fn die(message: &[u8]) -> ! {
    write_stderr(message);
    exit_process(2)
}

/// An open file, which stays open until `close`.
#[derive(Clone, Copy)]
pub struct File(pub usize);

impl File {
    pub fn open(path: &CStr, writable: bool) -> Option<Self> {
        // SAFETY: open reads the string.
        success(unsafe {
            syscall(
                call::OPENAT,
                [CURRENT_DIRECTORY, path.as_ptr() as usize, CLOSE_ON_EXEC | if writable { 2 } else { 0 }],
            )
        })
        .map(Self)
    }

    /// A file in memory with no name on any disk.
    pub fn in_memory(name: &CStr, bytes: usize) -> Option<Self> {
        // SAFETY: memfd_create reads the string, and ftruncate touches no memory.
        unsafe {
            let file = success(syscall(call::MEMFD_CREATE, [name.as_ptr() as usize, 1]))?;
            success(syscall(call::FTRUNCATE, [file, bytes])).map(|_| Self(file))
        }
    }

    /// Moves to a high number, so that the program gets the descriptors that it would without us.
    pub fn out_of_the_way(self) -> Self {
        // SAFETY: fcntl(F_DUPFD_CLOEXEC) touches no memory.
        let Some(moved) = success(unsafe { syscall(call::FCNTL, [self.0, 1030, 200]) }) else { return self };
        self.close();
        Self(moved)
    }

    pub fn length(self) -> usize {
        // SAFETY: lseek(SEEK_END) touches no memory.
        success(unsafe { syscall(call::LSEEK, [self.0, 0, 2]) }).unwrap_or(0)
    }

    pub fn read(self, buffer: &mut [u8]) -> usize {
        // SAFETY: read writes within the buffer.
        success(unsafe { syscall(call::READ, [self.0, buffer.as_mut_ptr() as usize, buffer.len()]) })
            .unwrap_or(0)
    }

    pub fn map_shared(self, bytes: usize) -> Option<*mut u8> {
        // SAFETY: the kernel picks a free place.
        success(unsafe { syscall(call::MMAP, [0, bytes, READ_WRITE, 1, self.0]) })
            .map(|address| address as *mut u8)
    }

    pub fn close(self) {
        // SAFETY: the descriptor is ours.
        unsafe { syscall(call::CLOSE, [self.0]) };
    }
}

/// Starts a thread that libc does not know of, since `pthread_create` would call the allocator.
/// It has its creator's signal mask. `body` shares its creator's thread storage and must not use it.
pub fn spawn_bare_thread(body: extern "C" fn() -> !) -> bool {
    const STACK_BYTES: usize = 64 << 10;
    const SHARING_EVERYTHING: usize = 0x50f00;
    let Some(stack) = map_private(STACK_BYTES) else { return false };
    // SAFETY: the stack is fresh, and the new thread's for good.
    unsafe { clone_thread(SHARING_EVERYTHING, stack.add(STACK_BYTES), body) > 0 }
}

/// Waits for a child, which the program may reap first, and returns its status.
pub fn reap(child: i32) -> u32 {
    let mut status = 0u32;
    // SAFETY: wait4 writes one status.
    while unsafe { syscall(call::WAIT4, [child as usize, &raw mut status as usize]) } == INTERRUPTED {}
    status
}
