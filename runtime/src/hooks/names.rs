//! Finds the whole name of a Rust thread, which std cuts short before it tells libc.

use core::ffi::{CStr, c_char, c_int};

use crate::dispatch;
use crate::platform::{self, PAGE_BYTES};
use crate::state::past_threads;
use crate::wire::registry::{self, NAME_BYTES};

/// How many words of each block are looked at, and how many pointers are followed.
const WIDTH: usize = 8;
const DEPTH: u32 = 3;

unsafe extern "C" {
    fn __real_pthread_setname_np(handle: usize, name: *const c_char) -> c_int;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_pthread_setname_np(handle: usize, name: *const c_char) -> c_int {
    // SAFETY: the program's own call and string.
    let error = unsafe { __real_pthread_setname_np(handle, name) };
    if error == 0 && handle == platform::pthread_self() {
        dispatch::enter(|session, local| {
            // SAFETY: the call has just accepted it. Outside the runtime, `strlen` would count as an access.
            let cut = unsafe { CStr::from_ptr(name) }.to_bytes();
            // std names a thread first of all, while the argument of its routine still leads to its handle.
            let argument =
                local.info.get().filter(|_| cut.len() == NAME_BYTES).map(|info| info.launch.get().argument);
            let whole =
                argument.and_then(|argument| (1..=DEPTH).find_map(|depth| search(argument, depth, cut)));
            let long = whole.filter(|whole| whole.len() > NAME_BYTES);
            local
                .long_name
                .set(long.inspect(|name| session.registry.add_name(name)).map_or(0, registry::hash_of));
            past_threads::update(local);
        });
    }
    error
}

fn word_at(address: usize) -> Option<usize> {
    let is_sound = address.is_multiple_of(size_of::<usize>()) && platform::is_readable(address);
    // SAFETY: probed. What is read is only a guess, which `string_at` checks.
    is_sound.then(|| unsafe { (address as *const usize).read_volatile() })
}

/// Looks `depth` pointers away from `block` for a string that starts with `cut`. So std's layout may change.
fn search(block: usize, depth: u32, cut: &[u8]) -> Option<&'static [u8]> {
    let mut words =
        (0..WIDTH).map_while(|index| word_at(block.wrapping_add(index * size_of::<usize>()))).peekable();
    while let Some(word) = words.next() {
        let found =
            if depth == 0 { string_at(word, *words.peek()?, cut) } else { search(word, depth - 1, cut) };
        if found.is_some() {
            return found;
        }
    }
    None
}

/// `length` counts the zero at its end, as that of a `CString` does.
fn string_at(address: usize, length: usize, cut: &[u8]) -> Option<&'static [u8]> {
    let is_plausible = (NAME_BYTES + 1..PAGE_BYTES).contains(&length)
        && platform::is_readable(address)
        && platform::is_readable(address + length - size_of::<u64>());
    // SAFETY: it spans two pages at most, and both were probed.
    let bytes = is_plausible.then(|| unsafe { core::slice::from_raw_parts(address as *const u8, length) })?;
    CStr::from_bytes_with_nul(bytes).ok().map(CStr::to_bytes).filter(|name| name.starts_with(cut))
}
