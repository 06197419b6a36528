//! The kernel's interface.

use core::arch::asm;

/// The numbers of system calls.
pub mod call {
    pub const ACCEPT: usize = 43;
    pub const ACCEPT4: usize = 288;
    pub const CLOCK_GETTIME: usize = 228;
    pub const CLOCK_NANOSLEEP: usize = 230;
    pub const CLONE: usize = 56;
    pub const CLONE3: usize = 435;
    pub const CLOSE: usize = 3;
    pub const EPOLL_PWAIT: usize = 281;
    pub const EPOLL_PWAIT2: usize = 441;
    pub const EPOLL_WAIT: usize = 232;
    pub const EXIT_GROUP: usize = 231;
    pub const FCNTL: usize = 72;
    pub const FLOCK: usize = 73;
    pub const FSTAT: usize = 5;
    pub const FTRUNCATE: usize = 77;
    pub const FUTEX: usize = 202;
    pub const GETCPU: usize = 309;
    pub const GETPEERNAME: usize = 52;
    pub const GETPID: usize = 39;
    pub const GETPPID: usize = 110;
    pub const GETRANDOM: usize = 318;
    pub const GETRUSAGE: usize = 98;
    pub const GETSOCKNAME: usize = 51;
    pub const GETSOCKOPT: usize = 55;
    pub const GETTID: usize = 186;
    pub const IO_URING_SETUP: usize = 425;
    pub const LSEEK: usize = 8;
    pub const MADVISE: usize = 28;
    pub const MEMBARRIER: usize = 324;
    pub const MEMFD_CREATE: usize = 319;
    pub const MMAP: usize = 9;
    pub const MPROTECT: usize = 10;
    pub const MUNMAP: usize = 11;
    pub const NANOSLEEP: usize = 35;
    pub const OPENAT: usize = 257;
    pub const POLL: usize = 7;
    pub const PPOLL: usize = 271;
    pub const PRCTL: usize = 157;
    pub const PRLIMIT: usize = 302;
    pub const PSELECT6: usize = 270;
    pub const READ: usize = 0;
    pub const READLINKAT: usize = 267;
    pub const READV: usize = 19;
    pub const RECVFROM: usize = 45;
    pub const RECVMSG: usize = 47;
    pub const RT_SIGACTION: usize = 13;
    pub const RT_SIGPROCMASK: usize = 14;
    pub const SCHED_YIELD: usize = 24;
    pub const SENDMSG: usize = 46;
    pub const SENDTO: usize = 44;
    pub const STATX: usize = 332;
    pub const TGKILL: usize = 234;
    pub const TIMERFD_SETTIME: usize = 286;
    pub const WAIT4: usize = 61;
    pub const WAITID: usize = 247;
    pub const WRITE: usize = 1;
    pub const WRITEV: usize = 20;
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
        asm!("syscall", inout("rax") number => result, in("rdi") argument(0), in("rsi") argument(1),
            in("rdx") argument(2), in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            out("rcx") _, out("r11") _, options(nostack));
    }
    result
}

/// # Safety
/// `stack` is the top of memory that the new thread may keep.
pub unsafe fn clone_thread(flags: usize, stack: *mut u8, body: extern "C" fn() -> !) -> isize {
    let result;
    // SAFETY: clone gives the child its own stack, on which it calls `body` and never returns.
    unsafe {
        asm!("syscall", "test rax, rax", "jnz 2f", "xor ebp, ebp", "call r9", "2:",
            inout("rax") 56isize => result, in("rdi") flags, in("rsi") stack,
            in("r9") body, out("rcx") _, out("r11") _, options(nostack));
    }
    result
}

/// The start of `ucontext_t`.
#[repr(C)]
pub struct SignalContext([usize; 22]);

impl SignalContext {
    /// The kernel passes a context to every handler, with `SA_SIGINFO` or without.
    pub const IS_ALWAYS_PASSED: bool = true;

    pub fn pc(&self) -> usize {
        self.0[21]
    }
}

/// `struct stat`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct FileStatus {
    pub device: u64,
    pub inode: u64,
    pub links: u64,
    pub mode: u32,
    owners: [u32; 3],
    pub represented_device: u64,
    rest: [u64; 12],
}
