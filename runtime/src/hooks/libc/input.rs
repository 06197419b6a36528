//! `read` and its kin, which write as many bytes as they return.

use core::ffi::c_int;

use super::wrapper::{length, parts, parts_of_message, wrappers, write};
use crate::hooks::uninstrumented::{enter_kernel, enter_uninstrumented};

/// With this flag the result may count bytes that were thrown away, and on a stream all of them are.
const MSG_TRUNC: usize = 0x20;

/// How many bytes a call has stored.
fn stored(result: usize, flags: usize) -> usize {
    if result.cast_signed() < 0 || flags & MSG_TRUNC != 0 { 0 } else { result }
}

#[inline(always)]
fn fill(buffer: usize, flags: usize, real: impl FnOnce() -> usize) -> usize {
    enter_kernel();
    let result = real();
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
    read pread pread64 __read_chk __pread_chk __pread64_chk [_, buffer] => fill(buffer, 0, real);
    recv recvfrom [_, buffer, _, flags] => fill(buffer, flags, real);
    __recv_chk __recvfrom_chk [_, buffer, _, _, flags] => fill(buffer, flags, real);
    readv preadv preadv64 [_, array, count] => {
        enter_kernel();
        let result = real();
        write_parts(array, count as c_int as usize, stored(result, 0));
        result
    };
    recvmsg [_, header, flags] => {
        enter_kernel();
        let result = real();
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
