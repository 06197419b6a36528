//! `str*`. The zero that ends a string counts wherever the function comes to it.

use core::ffi::c_void;

use super::wrapper::{compare, length, length_within, read, up_to, wrappers, write};

unsafe extern "C" {
    fn __wrap_malloc(size: usize) -> *mut c_void;
}

fn differ(left: u8, right: u8) -> bool {
    left == 0 || left != right
}

/// A locale may take more bytes for equal, and then reads further than this says.
fn differ_in_more_than_case(left: u8, right: u8) -> bool {
    left == 0 || !left.eq_ignore_ascii_case(&right)
}

/// Reads a string, or the first `limit` bytes of it, and returns its length.
///
/// # Safety
/// It can be read that far.
#[inline(always)]
unsafe fn read_string(text: usize, limit: usize) -> usize {
    // SAFETY: by the contract.
    let size = unsafe { if limit == usize::MAX { length(text) } else { length_within(text, limit) } };
    read(text, limit.min(size + 1));
    size
}

/// Does the whole of `strndup`, since the runtime must see each allocation.
///
/// # Safety
/// As for [`read_string`].
#[inline(always)]
unsafe fn duplicate(text: usize, limit: usize) -> usize {
    // SAFETY: by the contract, and the block has room for the bytes and a zero.
    unsafe {
        let size = read_string(text, limit);
        let block = __wrap_malloc(size + 1).cast::<u8>();
        if !block.is_null() {
            write(block as usize, size + 1);
            block.copy_from_nonoverlapping(text as *const u8, size);
            block.add(size).write(0);
        }
        block as usize
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_strdup(text: usize) -> usize {
    // SAFETY: the program's own call.
    unsafe { duplicate(text, usize::MAX) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_strndup(text: usize, limit: usize) -> usize {
    // SAFETY: the program's own call.
    unsafe { duplicate(text, limit) }
}

wrappers! { real;
    strlen [text] => {
        let size = real();
        read(text, size + 1);
        size
    };
    strnlen [text, limit] => {
        let size = real();
        read(text, limit.min(size + 1));
        size
    };
    strcmp [left, right] => {
        compare(left, right, usize::MAX, differ);
        real()
    };
    strncmp [left, right, limit] => {
        compare(left, right, limit, differ);
        real()
    };
    strcasecmp [left, right] => {
        compare(left, right, usize::MAX, differ_in_more_than_case);
        real()
    };
    strncasecmp [left, right, limit] => {
        compare(left, right, limit, differ_in_more_than_case);
        real()
    };
    strchr strchrnul [text] => {
        let found = real();
        read(text, up_to(text, found, || length(text) + 1));
        found
    };
    strrchr [text] => {
        read_string(text, usize::MAX);
        real()
    };
    strpbrk [text, set] => {
        let found = real();
        read(text, up_to(text, found, || length(text) + 1));
        read_string(set, usize::MAX);
        found
    };
    strspn strcspn [text, set] => {
        let size = real();
        read(text, size + 1);
        read_string(set, usize::MAX);
        size
    };
    strstr strcasestr [text, needle] => {
        let found = real();
        if found == 0 {
            read_string(text, usize::MAX);
            read(needle, 1);
        } else {
            read(text, found - text + read_string(needle, usize::MAX));
        }
        found
    };
    strcpy stpcpy __strcpy_chk __stpcpy_chk [to, from] => {
        write(to, read_string(from, usize::MAX) + 1);
        real()
    };
    strncpy stpncpy __strncpy_chk __stpncpy_chk [to, from, size] => {
        read_string(from, size);
        write(to, size);
        real()
    };
    strcat __strcat_chk [to, from] => {
        write(to + read_string(to, usize::MAX), read_string(from, usize::MAX) + 1);
        real()
    };
    strncat __strncat_chk [to, from, limit] => {
        write(to + read_string(to, usize::MAX), read_string(from, limit) + 1);
        real()
    };
}
