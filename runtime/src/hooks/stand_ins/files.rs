//! System calls on files, paths and sockets that do not block.

use core::ffi::c_int;

use super::declare::{StandIn, stand_ins};
use crate::hooks::buffers::write;
use crate::hooks::kernel::{self, Use, file, has_failed};
use crate::hooks::scheduled::as_step;
use crate::hooks::uninstrumented::enter_uninstrumented;
use crate::platform::FileStatus;
use crate::schedule;
use crate::state::descriptors;

const STATX_BYTES: usize = 256;

pub const ALL: &[&[StandIn]] = stand_ins! { real, after kernel::step;
    open open64 [_, flags] => open(flags, real);
    openat openat64 [_, _, flags] => open(flags, real);
    creat creat64 [] => open(0, real);
    memfd_create [] => create_file(|| kernel::opened(real()));
    pipe pipe2 [ends] => create_pair(ends, real);
    socketpair [_, _, _, ends] => create_pair(ends, real);
    socket eventfd epoll_create epoll_create1 timerfd_create dup [] => kernel::opened(real());
    close [descriptor] => kernel::close(descriptor, real);
    fcntl fcntl64 [descriptor, command] => control(descriptor, command, real);
    ioctl [descriptor, request] => {
        // std uses these to set the flags of a descriptor: FIONBIO and FIOCLEX.
        if matches!(request as u32, 0x5421 | 0x5451) {
            return kernel::on_descriptor(descriptor, Use::Change, real);
        }
        enter_uninstrumented();
        real()
    };
    lseek lseek64 shutdown setsockopt getsockopt fchmod [descriptor] => {
        kernel::on_descriptor(descriptor, Use::Change, real)
    };
    ftruncate ftruncate64 fsync fdatasync [descriptor] => kernel::on_descriptor(descriptor, Use::Write, real);
    isatty getsockname getpeername [descriptor] => kernel::on_descriptor(descriptor, Use::Inspect, real);
    bind listen epoll_ctl [] => kernel::on_unknown(Use::Change, real);
    timerfd_settime [] => {
        as_step(0, |_| schedule::note_kernel_timer());
        kernel::on_unknown(Use::Change, real)
    };
    rename unlink unlinkat symlink mkdir rmdir chmod chdir [] => kernel::on_paths(Use::Change, real);
    access [] => kernel::on_paths(Use::Inspect, real);
    readlink [_, buffer] => {
        let result = kernel::on_paths(Use::Inspect, real);
        filled(buffer, result, result)
    };
    stat stat64 lstat lstat64 [_, status] => {
        filled(status, size_of::<FileStatus>(), kernel::on_paths(Use::Inspect, real))
    };
    fstat fstat64 [descriptor, status] => filled(status, size_of::<FileStatus>(), stat_at(descriptor, real));
    fstatat fstatat64 [descriptor, _, status] => {
        filled(status, size_of::<FileStatus>(), stat_at(descriptor, real))
    };
    statx [descriptor, _, _, _, status] => filled(status, STATX_BYTES, stat_at(descriptor, real));
};

#[inline(always)]
fn filled(buffer: usize, size: usize, result: usize) -> usize {
    if !has_failed(result) {
        write(buffer, size);
    }
    result
}

/// A file's count of links changes by calls on its paths, so those count too.
fn stat_at(descriptor: usize, real: impl FnOnce() -> usize) -> usize {
    let result = kernel::on_paths(Use::Inspect, real);
    // A negative number stands for the working directory.
    if has_failed(descriptor) { result } else { kernel::on_descriptor(descriptor, Use::Inspect, || result) }
}

/// Even an `open` for reading is a change: it may let the writer of a FIFO go on.
fn open(flags: usize, real: impl FnOnce() -> usize) -> usize {
    const CREATE_NEW: usize = 0o300;
    const TEMPORARY: usize = 0o20_000_000;
    let open = || kernel::opened(kernel::on_paths(Use::Change, real));
    if flags & CREATE_NEW == CREATE_NEW || flags & TEMPORARY != 0 { create_file(open) } else { open() }
}

/// The file counts as private whenever it has no name.
fn create_file(real: impl FnOnce() -> usize) -> usize {
    let (generation, result) = (descriptors::generation(), real());
    if !has_failed(result) {
        descriptors::note_private([file(result); 2], generation);
    }
    result
}

/// # Safety
/// If `real` succeeds, it stores two descriptors at `ends`.
#[inline(always)]
unsafe fn create_pair(ends: usize, real: impl FnOnce() -> usize) -> usize {
    let (generation, result) = (descriptors::generation(), real());
    if has_failed(result) {
        return kernel::opened(result);
    }
    // SAFETY: by the contract.
    let pair = unsafe { (ends as *const [c_int; 2]).read_unaligned() };
    descriptors::note_private(pair.map(|end| file(kernel::opened(end as usize))), generation);
    filled(ends, size_of_val(&pair), result)
}

fn control(descriptor: usize, command: usize, real: impl FnOnce() -> usize) -> usize {
    const F_DUPFD: u32 = 0;
    const F_GETFD: u32 = 1;
    const F_DUPFD_CLOEXEC: u32 = 1030;
    match command as u32 {
        F_DUPFD | F_DUPFD_CLOEXEC => kernel::opened(real()),
        // In a debug build std asks this before every `close`. Only a failure tells it anything.
        F_GETFD => match real() {
            result if has_failed(result) => kernel::opened(result),
            result => result,
        },
        _ => kernel::on_descriptor(descriptor, Use::Change, real),
    }
}
