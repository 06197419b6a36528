//! What a call to a function outside the instrumented code may do to the order between threads.
//!
//! A name that is missing here costs races, since its call then counts as ordering everything. A name
//! that is here wrongly causes false reports. So nothing is listed that takes a lock which a program may
//! rely on, calls back, or returns memory that it allocated.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callee {
    /// The function orders nothing, or the runtime intercepts it and notes what it orders.
    Seen,
    /// It orders its caller with other callers of the kernel, and through nothing else.
    Kernel,
    /// The runtime must look at it when it is called.
    Other,
}

pub fn classify(name: &str) -> Callee {
    let is_in = |list: &str, name: &str| list.split_ascii_whitespace().any(|known| known == name);
    let is_maths =
        || is_in(MATHS, name) || name.strip_suffix(['f', 'l']).is_some_and(|name| is_in(MATHS, name));
    if SEEN_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || is_in(QUIET, name)
        || is_maths()
        || kcsan_abi::WRAPPED.contains(&name)
    {
        Callee::Seen
    } else if is_in(KERNEL, name) || name.strip_suffix("64").is_some_and(|name| is_in(KERNEL, name)) {
        Callee::Kernel
    } else {
        Callee::Other
    }
}

const SEEN_PREFIXES: [&str; 8] = [
    "llvm.",
    "__tsan_",
    "__kcsan_",
    "_Unwind_",
    "pthread_attr_",
    "pthread_mutexattr_",
    "pthread_condattr_",
    "__ctype_",
];

/// These compute on their arguments, or concern only the calling thread.
const QUIET: &str = "
    memcpy memmove memset memcmp bcmp abs labs llabs div ldiv lldiv toupper tolower
    atoi atol atoll atof strtol strtoll strtoul strtoull strtod strtof htonl htons ntohl ntohs
    snprintf vsnprintf sprintf vsprintf __snprintf_chk __vsnprintf_chk __sprintf_chk __vsprintf_chk
    __popcountdi2 __udivti3 __divti3 __umodti3 __modti3 __muldc3 __mulsc3
    __errno_location __tls_get_addr __stack_chk_fail __assert_fail abort
    clock_gettime clock_getres gettimeofday time clock getrusage
    sleep usleep nanosleep clock_nanosleep sched_yield sched_getcpu sched_getaffinity
    getpid gettid getuid geteuid getgid getegid getpagesize sysconf gnu_get_libc_version
    getrandom malloc_usable_size sigaltstack sigemptyset sigfillset sigaddset sigdelset
    pthread_self pthread_equal pthread_setname_np pthread_getattr_np
    pthread_getspecific pthread_sigmask sigprocmask sigismember getppid getrlimit getrlimit64 uname";

/// The `float` and `long double` forms of these count too.
const MATHS: &str = "
    acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh erf erfc exp exp2 expm1 fabs fdim
    floor fma fmax fmin fmod frexp hypot ldexp lgamma_r llrint llround log log10 log1p log2 lrint lround modf
    nearbyint nextafter pow remainder rint round scalbn sin sincos sinh sqrt tan tanh tgamma trunc";

/// These make system calls on objects that the runtime does not identify. Their `64` forms count too.
const KERNEL: &str = "dup2 dup3 link linkat sendfile splice copy_file_range";
