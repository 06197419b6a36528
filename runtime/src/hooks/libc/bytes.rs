//! `mem*` and its older kin. The runtime calls `memcpy`, `memmove`, `memset`, `memcmp` and `bcmp`
//! itself, so the compilers' side redirects those.

use core::ffi::{c_int, c_void};

use super::wrapper::{compare, read, up_to, wrappers, write};

unsafe extern "C" {
    fn memcmp(left: *const c_void, right: *const c_void, size: usize) -> c_int;
}

/// In place of C's `memcmp` and `bcmp`.
#[unsafe(no_mangle)]
unsafe extern "C" fn __tsan_memcmp(left: *const c_void, right: *const c_void, size: usize) -> c_int {
    // SAFETY: the program's own call, which may read all of both.
    unsafe {
        let order = memcmp(left, right, size);
        if order == 0 {
            read(left as usize, size);
            read(right as usize, size);
        } else {
            compare(left as usize, right as usize, size, |left, right| left != right);
        }
        order
    }
}

wrappers! { real;
    mempcpy __memcpy_chk __memmove_chk __mempcpy_chk [to, from, size] => {
        read(from, size);
        write(to, size);
        real()
    };
    bcopy [from, to, size] => {
        read(from, size);
        write(to, size);
        real()
    };
    memccpy [to, from, _, limit] => {
        let end = real();
        let size = if end == 0 { limit } else { end - to };
        read(from, size);
        write(to, size);
        end
    };
    __memset_chk [to, _, size] => {
        write(to, size);
        real()
    };
    bzero explicit_bzero __explicit_bzero_chk [to, size] => {
        write(to, size);
        real()
    };
    memchr [bytes, _, size] => {
        let found = real();
        read(bytes, up_to(bytes, found, || size));
        found
    };
    rawmemchr [bytes] => {
        let found = real();
        read(bytes, found - bytes + 1);
        found
    };
    memrchr [bytes, _, size] => {
        let found = real();
        let start = found.max(bytes);
        read(start, bytes + size - start);
        found
    };
    memmem [bytes, size, needle, needle_size] => {
        let found = real();
        if found != 0 {
            read(bytes, found - bytes + needle_size);
            read(needle, needle_size);
        } else if needle_size <= size {
            read(bytes, size - needle_size + 1);
            read(needle, 1);
        }
        found
    };
}
