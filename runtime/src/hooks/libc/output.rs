//! `write` and its kin, which read their buffers.
//!
//! The check must come before the call, because whoever receives the bytes may then change the
//! buffer. So it covers only as much as the call is sure to take.

use core::ffi::{c_int, c_short};

use super::wrapper::{Part, has_control_data, length, parts, parts_of_message, poll, read, wrappers};
use crate::hooks::kernel::{self, Use};
use crate::hooks::scheduled::io;
use crate::hooks::uninstrumented::enter_uninstrumented;
use crate::platform::is_readable;
use crate::state::descriptors;

const F_GETFL: c_int = 3;
const O_ACCMODE: c_int = 3;
const O_NONBLOCK: c_int = 0o4000;
const MSG_DONTWAIT: usize = 0x40;
const POLLOUT: c_short = 4;
const IOV_MAX: usize = 1024;
/// A pipe or a socket that is ready has room for this much, even with the smallest buffer.
const LEAST_ROOM: usize = 1024;

#[repr(C)]
struct Poll {
    descriptor: c_int,
    wanted: c_short,
    ready: c_short,
}

unsafe extern "C" {
    fn fcntl(descriptor: c_int, command: c_int, ...) -> c_int;
}

/// How many bytes a write would take now. `fcntl` fails only where the write will, with the same `errno`.
fn room(descriptor: usize, flags: usize) -> usize {
    let mut entry = Poll { descriptor: descriptor as c_int, wanted: POLLOUT, ready: 0 };
    // SAFETY: only asks.
    let mode = unsafe { fcntl(entry.descriptor, F_GETFL) };
    if mode < 0 || mode & O_ACCMODE == 0 {
        return 0;
    }
    if mode & O_NONBLOCK == 0 && flags & MSG_DONTWAIT == 0 {
        return usize::MAX;
    }
    // SAFETY: one entry, which it may write.
    unsafe { poll(&raw mut entry as usize, 1, 0) };
    if entry.ready == POLLOUT { LEAST_ROOM } else { 0 }
}

/// The kernel answers a bad array with an error, so we must not fault on one.
#[inline(always)]
fn read_parts(array: usize, count: usize, total: usize) {
    let end = array.wrapping_add(count.wrapping_mul(size_of::<Part>()));
    if (1..=IOV_MAX).contains(&count)
        && is_readable(array)
        && is_readable(end.wrapping_sub(size_of::<usize>()))
    {
        // SAFETY: both of its ends can be read.
        for [address, size] in unsafe { parts(array, count, total) } {
            read(address, size);
        }
    }
}

#[inline(always)]
fn drain(file: usize, buffer: usize, size: usize, real: impl FnOnce() -> usize) -> usize {
    // The kernel refuses a range that is no memory at all.
    if buffer.checked_add(size).is_some_and(|end| end.cast_signed() > 0) {
        read(buffer, size);
    }
    kernel::on_descriptor(file, Use::Write, real)
}

wrappers! { real, rest;
    write [file, buffer, size] => {
        drain(file, buffer, size.min(room(file, 0)), || io::write_all(file, 0, size, rest))
    };
    pwrite pwrite64 [file, buffer, size] => {
        kernel::step();
        drain(file, buffer, size.min(room(file, 0)), real)
    };
    send sendto [file, buffer, size, flags] => {
        drain(file, buffer, size.min(room(file, flags)), || io::write_all(file, flags, size, rest))
    };
    writev pwritev pwritev64 [file, array, count] => {
        read_parts(array, count as c_int as usize, room(file, 0));
        kernel::on_descriptor(file, Use::Write, || io::write_some(file, 0, real))
    };
    sendmsg [file, header, flags] => {
        if is_readable(header) && is_readable(header + 5 * size_of::<usize>()) {
            let [array, count] = parts_of_message(header);
            read_parts(array, count, room(file, flags));
            if has_control_data(header) {
                descriptors::expose_all();
            }
        }
        kernel::on_descriptor(file, Use::Write, || io::write_some(file, flags, real))
    };
    fwrite fwrite_unlocked [buffer, size, count] => {
        read(buffer, size.wrapping_mul(count));
        enter_uninstrumented();
        real()
    };
    fputs puts [text] => {
        read(text, length(text) + 1);
        enter_uninstrumented();
        real()
    };
}
