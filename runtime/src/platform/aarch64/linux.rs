//! The kernel's interface.

use core::arch::asm;

/// The numbers of system calls.
pub mod call {
    pub const ACCEPT: usize = 202;
    pub const ACCEPT4: usize = 242;
    pub const CLOCK_GETTIME: usize = 113;
    pub const CLOCK_NANOSLEEP: usize = 115;
    pub const CLONE: usize = 220;
    pub const CLONE3: usize = 435;
    pub const CLOSE: usize = 57;
    pub const EPOLL_PWAIT: usize = 22;
    pub const EPOLL_PWAIT2: usize = 441;
    pub const EXIT_GROUP: usize = 94;
    pub const FCNTL: usize = 25;
    pub const FLOCK: usize = 32;
    pub const FSTAT: usize = 80;
    pub const FTRUNCATE: usize = 46;
    pub const FUTEX: usize = 98;
    pub const GETCPU: usize = 168;
    pub const GETPEERNAME: usize = 205;
    pub const GETPID: usize = 172;
    pub const GETPPID: usize = 173;
    pub const GETRANDOM: usize = 278;
    pub const GETRUSAGE: usize = 165;
    pub const GETSOCKNAME: usize = 204;
    pub const GETSOCKOPT: usize = 209;
    pub const GETTID: usize = 178;
    pub const IO_URING_SETUP: usize = 425;
    pub const LSEEK: usize = 62;
    pub const MADVISE: usize = 233;
    pub const MEMBARRIER: usize = 283;
    pub const MEMFD_CREATE: usize = 279;
    pub const MMAP: usize = 222;
    pub const MPROTECT: usize = 226;
    pub const MUNMAP: usize = 215;
    pub const NANOSLEEP: usize = 101;
    pub const OPENAT: usize = 56;
    pub const PPOLL: usize = 73;
    pub const PRCTL: usize = 167;
    pub const PRLIMIT: usize = 261;
    pub const PSELECT6: usize = 72;
    pub const READ: usize = 63;
    pub const READLINKAT: usize = 78;
    pub const READV: usize = 65;
    pub const RECVFROM: usize = 207;
    pub const RECVMSG: usize = 212;
    pub const RT_SIGACTION: usize = 134;
    pub const RT_SIGPROCMASK: usize = 135;
    pub const SCHED_YIELD: usize = 124;
    pub const SENDMSG: usize = 211;
    pub const SENDTO: usize = 206;
    pub const STATX: usize = 291;
    pub const TGKILL: usize = 131;
    pub const TIMERFD_SETTIME: usize = 86;
    pub const WAIT4: usize = 260;
    pub const WAITID: usize = 95;
    pub const WRITE: usize = 64;
    pub const WRITEV: usize = 66;

    // This processor has no such calls.
    pub const EPOLL_WAIT: usize = usize::MAX;
    pub const POLL: usize = usize::MAX - 1;
}

/// Returns the kernel's result, which is a negated error number on failure.
///
/// # Safety
/// The arguments suit the call.
pub unsafe fn syscall<const N: usize>(number: usize, given: [usize; N]) -> isize {
    let argument = |index: usize| given.get(index).copied().unwrap_or(0);
    let result;
    // SAFETY: the kernel's calling convention.
    unsafe {
        asm!("svc 0", in("x8") number, inout("x0") argument(0) => result, in("x1") argument(1),
            in("x2") argument(2), in("x3") argument(3), in("x4") argument(4), in("x5") argument(5),
            options(nostack));
    }
    result
}

/// # Safety
/// `stack` is the top of memory that the new thread may keep.
pub unsafe fn clone_thread(flags: usize, stack: *mut u8, body: extern "C" fn() -> !) -> isize {
    let result;
    // SAFETY: clone gives the child its own stack, on which it calls `body` and never returns.
    unsafe {
        asm!("svc 0", "cbnz x0, 2f", "mov x29, xzr", "blr x9", "2:",
            in("x8") 220, inout("x0") flags => result, in("x1") stack, in("x9") body, options(nostack));
    }
    result
}

/// The start of `ucontext_t`.
#[repr(C)]
pub struct SignalContext([usize; 56]);

impl SignalContext {
    /// The kernel passes a context only to a handler that has `SA_SIGINFO`.
    pub const IS_ALWAYS_PASSED: bool = false;

    pub fn pc(&self) -> usize {
        self.0[55]
    }
}

/// `struct stat`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct FileStatus {
    pub device: u64,
    pub inode: u64,
    pub mode: u32,
    pub links: u32,
    owners: [u32; 2],
    pub represented_device: u64,
    rest: [u64; 11],
}
