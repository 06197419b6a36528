//! What the runtime needs of glibc.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ops::Range;
use core::ptr::{null, null_mut};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::processor::thread_pointer;
use super::signal::SignalAction;
use super::syscall::{is_readable, read_clock, reap};

unsafe extern "C" {
    static _r_debug: LoaderState;
    static __ehdr_start: ElfHeader;
    static __libc_stack_end: usize;
    static environ: *const *const c_char;

    fn getenv(name: *const c_char) -> *const c_char;
    #[link_name = "__real_clock_gettime"]
    fn clock_gettime(clock: c_int, time: *mut [u64; 2]) -> c_int;
    safe fn __errno_location() -> *mut c_int;
    #[link_name = "fork"]
    fn libcs_fork() -> c_int;
    fn fflush(stream: *mut c_void) -> c_int;
    fn __cxa_atexit(handler: extern "C" fn(), argument: *mut c_void, module: *mut c_void) -> c_int;
    fn __register_atfork(
        prepare: extern "C" fn(),
        parent: usize,
        child: extern "C" fn(),
        module: *mut c_void,
    ) -> c_int;
    fn __real_posix_spawnp(
        child: *mut c_int,
        program: *const c_char,
        actions: *const c_void,
        attributes: *const c_void,
        arguments: *const *const c_char,
        environment: *const *const c_char,
    ) -> c_int;
    fn __cxa_thread_atexit_impl(
        handler: extern "C" fn(),
        argument: *mut c_void,
        module: *const c_void,
    ) -> c_int;
    fn dlsym(handle: isize, name: *const c_char) -> usize;
    fn pthread_getattr_np(handle: usize, attributes: *mut ThreadAttributes) -> c_int;
    pub(super) fn pthread_attr_getstack(
        attributes: *const ThreadAttributes,
        start: *mut usize,
        bytes: *mut usize,
    ) -> c_int;
    pub(super) fn pthread_attr_destroy(attributes: *mut ThreadAttributes) -> c_int;

    pub safe fn pthread_self() -> usize;
    pub fn pthread_key_create(key: *mut u32, destructor: extern "C" fn(usize)) -> c_int;
    pub fn pthread_setspecific(key: u32, value: usize) -> c_int;
    pub fn malloc_usable_size(block: *mut c_void) -> usize;
    pub fn __real_free(block: *mut c_void);
    pub fn __real_sigaction(signal: c_int, new: *const SignalAction, old: *mut SignalAction) -> c_int;
}

#[repr(C)]
pub(super) struct ThreadAttributes(pub(super) [u64; 8]);

/// The stack of a thread that libc started, with its static storage. It calls the allocator.
pub fn own_stack() -> Option<Range<usize>> {
    let (mut attributes, mut start, mut bytes) = (ThreadAttributes([0; 8]), 0, 0);
    // SAFETY: the first call fills the attributes, which the last destroys.
    unsafe {
        if pthread_getattr_np(pthread_self(), &raw mut attributes) != 0 {
            return None;
        }
        pthread_attr_getstack(&raw const attributes, &raw mut start, &raw mut bytes);
        pthread_attr_destroy(&raw mut attributes);
    }
    Some(start..start + bytes)
}

pub fn main_stack_top() -> usize {
    // SAFETY: the loader sets it before any of the program runs.
    unsafe { __libc_stack_end }
}

/// The function that the name would stand for if the runtime did not define it.
pub fn next_definition(name: &CStr) -> usize {
    const NEXT: isize = -1;
    // SAFETY: reads the name.
    unsafe { dlsym(NEXT, name.as_ptr()) }
}

/// `handler` runs when this thread calls `exit`, before those of `at_exit`.
pub fn at_thread_exit(handler: extern "C" fn()) {
    // SAFETY: the last argument names the module, which is never unloaded.
    unsafe { __cxa_thread_atexit_impl(handler, null_mut(), (&raw const __ehdr_start).cast()) };
}

/// Whether `address` is in this thread's storage of a library, which the loader may have allocated.
pub fn is_library_thread_storage(address: usize) -> bool {
    #[repr(C)]
    struct Module {
        bias_and_name: [usize; 2],
        segments: *const Segment,
        segment_count: u16,
        counts_and_id: [u64; 3],
        storage: usize,
    }
    unsafe extern "C" {
        fn dl_iterate_phdr(visit: extern "C" fn(&Module, usize, usize) -> c_int, address: usize) -> c_int;
    }
    extern "C" fn holds(module: &Module, _: usize, address: usize) -> c_int {
        const THREAD_STORAGE: u32 = 7;
        // SAFETY: the loader has said how many there are.
        let segments = unsafe { core::slice::from_raw_parts(module.segments, module.segment_count.into()) };
        // That of the executable lies on the stack, whose history a new thread drops.
        let is_library = module.bias_and_name[0] != modules().next().map_or(0, |(bias, _)| bias);
        let holds = |segment: &Segment| {
            segment.kind == THREAD_STORAGE && address.wrapping_sub(module.storage) < segment.bytes
        };
        (is_library && segments.iter().any(holds)).into()
    }
    // SAFETY: it keeps neither argument.
    unsafe { dl_iterate_phdr(holds, address) != 0 }
}

/// Nanoseconds on the monotonic clock.
pub fn now() -> u64 {
    let mut time = [0; 2];
    if HAS_LIBCS_CLOCK.load(Relaxed) {
        // SAFETY: writes one timespec. It cannot fail for this clock, so errno stays.
        unsafe { clock_gettime(1, &raw mut time) };
    } else {
        read_clock(1, &mut time);
    }
    time[0] * 1_000_000_000 + time[1]
}

/// Relaxed: both ways read the same clock.
static HAS_LIBCS_CLOCK: AtomicBool = AtomicBool::new(false);

/// A test may bring its own `clock_gettime`, by which a stall would never end.
pub fn choose_clock() {
    HAS_LIBCS_CLOCK.store(share_a_module(clock_gettime as *const (), __errno_location as *const ()), Relaxed);
}

pub fn has_libcs_clock() -> bool {
    HAS_LIBCS_CLOCK.load(Relaxed)
}

/// Nanoseconds since 1970.
pub fn wall_clock() -> u64 {
    let mut time = [0; 2];
    read_clock(0, &mut time);
    time[0] * 1_000_000_000 + time[1]
}

/// Returns the child's id, or 0 in the child.
pub fn fork() -> Option<u32> {
    // SAFETY: the caller is the only thread, and libc runs the handlers that libraries have registered.
    u32::try_from(unsafe { libcs_fork() }).ok()
}

pub fn errno() -> c_int {
    // SAFETY: it is this thread's.
    unsafe { *__errno_location() }
}

/// Sets `errno`, and returns what a libc function that has failed does.
pub fn fail_with(error: c_int) -> c_int {
    // SAFETY: it is this thread's.
    unsafe { *__errno_location() = error };
    -1
}

/// Where each thread's `struct rseq` lies from its thread pointer, or 0. Relaxed: start-up writes it.
static RSEQ_OFFSET: AtomicUsize = AtomicUsize::new(0);

pub fn find_rseq() {
    // SAFETY: null, or a constant of the loader's.
    let offset = unsafe { (next_definition(c"__rseq_offset") as *const usize).as_ref() };
    RSEQ_OFFSET.store(offset.copied().unwrap_or(0), Relaxed);
}

/// Whether `address` is in the area that the kernel updates whenever it resumes this thread.
pub fn is_in_own_rseq(address: usize) -> bool {
    const RSEQ_BYTES: usize = 32;
    let offset = RSEQ_OFFSET.load(Relaxed);
    offset != 0 && address.wrapping_sub(thread_pointer().wrapping_add(offset)) < RSEQ_BYTES
}

pub fn is_errno(address: usize) -> bool {
    address == __errno_location() as usize
}

pub fn variable(name: &CStr) -> Option<&'static CStr> {
    // SAFETY: called at start-up, before the program can change its environment.
    unsafe { getenv(name.as_ptr()).as_ref().map(|value| CStr::from_ptr(value)) }
}

/// The address of the variable `environ`.
pub fn environment() -> usize {
    &raw const environ as usize
}

pub fn at_exit(handler: extern "C" fn()) {
    // SAFETY: the runtime is never unloaded.
    unsafe { __cxa_atexit(handler, null_mut(), null_mut()) };
}

pub fn around_fork(before: extern "C" fn(), in_child: extern "C" fn()) {
    // SAFETY: the runtime is never unloaded.
    unsafe { __register_atfork(before, 0, in_child, null_mut()) };
}

pub fn flush_c_streams() {
    // SAFETY: null means all streams.
    unsafe { fflush(null_mut()) };
}

/// Runs a program, found on `PATH` unless it has a slash, to its end. False if it did not start.
pub fn run_program(arguments: [&CStr; 4]) -> bool {
    let [program, first, second, third] = arguments.map(CStr::as_ptr);
    let mut child = 0;
    // SAFETY: the arguments are strings and end in null, and errno is this thread's.
    let started = unsafe {
        let errno = *__errno_location();
        let list = [program, first, second, third, null()];
        let error = __real_posix_spawnp(&raw mut child, program, null(), null(), list.as_ptr(), environ);
        *__errno_location() = errno;
        error == 0
    };
    if started {
        reap(child);
    }
    started
}

#[repr(C)]
struct LoaderState {
    version: c_int,
    first: *const LinkMap,
    breakpoint: usize,
    state: c_int,
    own_bias: usize,
}

#[repr(C)]
struct LinkMap {
    bias: usize,
    path: *const c_char,
    dynamic: usize,
    next: *const LinkMap,
}

/// Each loaded file's bias and path, which is empty for the executable. It reads the list that the
/// loader keeps for debuggers, because `dl_iterate_phdr` takes a lock that a stalled thread may hold.
pub fn modules() -> impl Iterator<Item = (usize, &'static [u8])> {
    const MOST: usize = 1024;
    // SAFETY: the loader sets these before any of the program runs.
    let (mut next, loader) = unsafe { (_r_debug.first, _r_debug.own_bias) };
    // The files up to the loader's own came with the program and stay, so they are spared the system calls.
    let mut may_be_closed = false;
    core::iter::from_fn(move || {
        let is_valid = |address: usize| address != 0 && (!may_be_closed || is_readable(address));
        if !is_valid(next as usize) {
            return None;
        }
        // SAFETY: probed, if a concurrent `dlclose` may have freed the entry or its name.
        unsafe {
            let module = next.read_volatile();
            let named = is_valid(module.path as usize);
            (next, may_be_closed) = (module.next, may_be_closed || module.bias == loader);
            Some((module.bias, if named { CStr::from_ptr(module.path).to_bytes() } else { &[] }))
        }
    })
    .take(MOST)
}

#[repr(C)]
struct ElfHeader {
    identity_to_entry: [u64; 4],
    segments_offset: usize,
    sections_and_flags: [u32; 4],
    segment_count: u16,
}

#[repr(C)]
struct Segment {
    kind: u32,
    flags: u32,
    file_offset: usize,
    address: usize,
    physical_address_and_file_bytes: [usize; 2],
    bytes: usize,
    alignment: usize,
}

/// The executable segment that holds the runtime.
pub fn own_text() -> Range<usize> {
    const LOADED: u32 = 1;
    let start = &raw const __ehdr_start as usize;
    // SAFETY: the linker maps the ELF header with its program headers.
    let segments = unsafe {
        let first = (start + __ehdr_start.segments_offset) as *const Segment;
        core::slice::from_raw_parts(first, __ehdr_start.segment_count.into())
    };
    let loaded = || segments.iter().filter(|segment| segment.kind == LOADED);
    let bias = loaded().next().map_or(0, |first| start - (first.address - first.file_offset));
    let mut ranges = loaded().map(|segment| bias + segment.address..bias + segment.address + segment.bytes);
    ranges.find(|range| range.contains(&(own_text as *const () as usize))).unwrap_or(0..0)
}

/// Whether `malloc_usable_size` understands the blocks of `free`: a program may replace just one.
pub fn usable_size_matches_free() -> bool {
    share_a_module(__real_free as *const (), malloc_usable_size as *const ())
}

pub fn has_libcs_allocator() -> bool {
    share_a_module(__real_free as *const (), __errno_location as *const ())
}

/// Whether the runtime is part of the executable, and so has seen the whole life of the process.
pub fn is_in_executable() -> bool {
    let own = own_text().start;
    modules().map(|(bias, _)| bias).filter(|&bias| bias <= own).max()
        == modules().next().map(|(bias, _)| bias)
}

fn share_a_module(first: *const (), second: *const ()) -> bool {
    let bias_of = |function: *const ()| module_of(function as usize).map(|(bias, _)| bias);
    bias_of(first) == bias_of(second)
}

pub fn module_of(function: usize) -> Option<(usize, &'static [u8])> {
    modules().filter(|&(bias, _)| bias <= function).max_by_key(|&(bias, _)| bias)
}
