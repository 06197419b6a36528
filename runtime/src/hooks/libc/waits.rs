//! System calls that can block, other than reads and writes.

use core::ffi::c_int;

use super::wrapper::wrappers;
use crate::hooks::kernel::{self, Use};
use crate::hooks::scheduled::io;

/// A `poll` of more descriptors than this counts as looking at every object.
const MOST_POLLED: usize = 16;

/// # Safety
/// `real` polls the `count` entries at `entries`.
#[inline(always)]
unsafe fn poll(entries: usize, count: usize, real: impl FnOnce() -> usize) -> usize {
    let result = real();
    if kernel::has_failed(result) || count > MOST_POLLED {
        return kernel::on_unknown(Use::Inspect, || result);
    }
    for index in 0..count {
        // SAFETY: the kernel has just read the entry, which starts with its descriptor.
        let [descriptor, _] = unsafe { (entries as *const [c_int; 2]).add(index).read_unaligned() };
        if descriptor >= 0 {
            kernel::on_descriptor(descriptor as usize, Use::Inspect, || result);
        }
    }
    result
}

/// The kind and the number by which `waitid` names the children that `waitpid` is asked for.
fn children(process: usize) -> [usize; 2] {
    const ALL: usize = 0;
    const PROCESS: usize = 1;
    const GROUP: usize = 2;
    match process as c_int {
        -1 => [ALL, 0],
        id @ 1.. => [PROCESS, id as usize],
        group => [GROUP, group.unsigned_abs() as usize],
    }
}

#[inline(always)]
fn wait(which: [usize; 2], options: usize, real: impl FnOnce() -> usize) -> usize {
    kernel::on_unknown(Use::Change, || (io::await_child(which, options), real()).1)
}

wrappers! { real;
    accept accept4 [listener] => kernel::connect(None, || io::await_input(listener, 0).unwrap_or_else(real));
    connect [socket] => {
        kernel::step();
        kernel::connect(Some(socket), real)
    };
    poll [entries, count, timeout] => poll(entries, count, || io::poll(entries, count, timeout).unwrap_or_else(real));
    ppoll [entries, count, time] => poll(entries, count, || io::ppoll(entries, count, time).unwrap_or_else(real));
    select [count, readers, writers, others, time] => {
        io::await_selection(count, [readers, writers, others], time);
        kernel::on_unknown(Use::Inspect, real)
    };
    epoll_wait epoll_pwait [set, _, _, timeout] => {
        kernel::on_unknown(Use::Change, || io::epoll_wait(set, timeout).unwrap_or_else(real))
    };
    wait [] => wait(children(usize::MAX), 0, real);
    waitpid [process, _, options] => wait(children(process), options, real);
    waitid [kind, id, _, options] => wait([kind, id], options, real);
    // The scheduler's probe may take the lock, so the release comes first.
    flock [file, operation] => {
        kernel::on_descriptor(file, Use::Change, || (io::await_file_lock(file, operation), real()).1)
    };
}
