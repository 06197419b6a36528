//! `read` and its kin, which write as many bytes as they return.

use core::ffi::c_int;

use super::wrapper::{has_control_data, length, parts, parts_of_message, wrappers, write};
use crate::hooks::kernel::{self, Use};
use crate::hooks::scheduled::io;
use crate::hooks::uninstrumented::enter_uninstrumented;

/// With this flag the result may count bytes that were thrown away, and on a stream all of them are.
const MSG_TRUNC: usize = 0x20;

/// How many bytes a call has stored.
fn stored(result: usize, flags: usize) -> usize {
    if result.cast_signed() < 0 || flags & MSG_TRUNC != 0 { 0 } else { result }
}

/// A read takes its bytes from other readers, or moves the offset that they share.
#[inline(always)]
fn consume(file: usize, flags: usize, real: impl FnOnce() -> usize) -> usize {
    kernel::on_descriptor(file, Use::Change, || io::await_input(file, flags).unwrap_or_else(real))
}

#[inline(always)]
fn fill(buffer: usize, flags: usize, result: usize) -> usize {
    write(buffer, stored(result, flags));
    result
}

/// # Safety
/// The array can be read, unless `total` is 0.
#[inline(always)]
unsafe fn write_parts(array: usize, count: usize, total: usize) {
    // SAFETY: by the contract.
    for [address, size] in unsafe { parts(array, count, total) } {
        write(address, size);
    }
}

#[inline(always)]
fn fill_items(buffer: usize, size: usize, real: impl FnOnce() -> usize) -> usize {
    enter_uninstrumented();
    let count = real();
    write(buffer, count * size);
    count
}

wrappers! { real;
    read __read_chk [file, buffer] => fill(buffer, 0, consume(file, 0, real));
    pread pread64 __pread_chk __pread64_chk [file, buffer] => {
        kernel::step();
        fill(buffer, 0, kernel::on_descriptor(file, Use::Inspect, real))
    };
    recv recvfrom [file, buffer, _, flags] => fill(buffer, flags, consume(file, flags, real));
    __recv_chk __recvfrom_chk [file, buffer, _, _, flags] => fill(buffer, flags, consume(file, flags, real));
    readv preadv preadv64 [file, array, count] => {
        let result = consume(file, 0, real);
        write_parts(array, count as c_int as usize, stored(result, 0));
        result
    };
    recvmsg [file, header, flags] => {
        let result = consume(file, flags, real);
        // The message may have brought descriptors, under numbers that other threads have closed.
        if !kernel::has_failed(result) && has_control_data(header) {
            kernel::on_unknown(Use::Inspect, || result);
        }
        if stored(result, flags) != 0 {
            let [array, count] = parts_of_message(header);
            write_parts(array, count, result);
        }
        result
    };
    fread fread_unlocked [buffer, size] => fill_items(buffer, size, real);
    __fread_chk __fread_unlocked_chk [buffer, _, size] => fill_items(buffer, size, real);
    fgets __fgets_chk [] => {
        enter_uninstrumented();
        let line = real();
        if line != 0 {
            write(line, length(line) + 1);
        }
        line
    };
}
