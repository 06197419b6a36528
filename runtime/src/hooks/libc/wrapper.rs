//! What all of the wrappers are made of.

use crate::dispatch;
use crate::hooks::memory::needs_slow_path;
use crate::platform::{self, Caller};
use crate::wire::Kind;

/// Defines `__wrap_NAME` for each name before the arguments. In its body, `$real()` makes the call.
///
/// Each takes seven words, as the longest does, and passes on those that mean nothing. Only the low half
/// of an `int` means anything.
macro_rules! wrappers {
    ($real:ident; $($($name:ident)+ [$($argument:pat),*] => $body:expr;)*) => {
        $(wrappers!(@each $real [$($name)+] [$($argument,)* ..] $body);)*
    };
    (@each $real:ident [$($name:ident)+] $arguments:tt $body:expr) => {$(
        const _: () = {
            unsafe extern "C" {
                #[link_name = concat!("__real_", stringify!($name))]
                fn original(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize, g: usize) -> usize;
            }

            #[unsafe(export_name = concat!("__wrap_", stringify!($name)))]
            unsafe extern "C" fn wrapper(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize, g: usize) -> usize {
                let $arguments = [a, b, c, d, e, f, g];
                // SAFETY: the program's own call. A body reads only what that call reads or has written.
                unsafe {
                    let $real = || original(a, b, c, d, e, f, g);
                    $body
                }
            }
        };
    )+};
}
pub(super) use wrappers;

// Their wrappers pass on more words than they take.
#[allow(clashing_extern_declarations)]
unsafe extern "C" {
    #[link_name = "__real_strlen"]
    pub fn length(text: usize) -> usize;
    #[link_name = "__real_strnlen"]
    pub fn length_within(text: usize, limit: usize) -> usize;
}

/// The function that this is inlined into does so for its caller. Unlike a compiler's hook, that
/// call can never be patched out.
#[inline(always)]
fn touch(address: usize, size: usize, kind: Kind, site: usize) {
    if size != 0 && needs_slow_path(address, size) {
        let caller = platform::caller();
        // Another byte of the same call instruction, so that reading and writing are two sites.
        dispatch::plain(address, size, kind, Caller { pc: caller.pc - site, ..caller });
    }
}

#[inline(always)]
pub fn read(address: usize, size: usize) {
    touch(address, size, Kind::READ, 0);
}

#[inline(always)]
pub fn write(address: usize, size: usize) {
    touch(address, size, Kind::WRITE, 1);
}

/// How many bytes lie from `start` to `found`, both included, or else what `all` says.
#[inline(always)]
pub fn up_to(start: usize, found: usize, all: impl FnOnce() -> usize) -> usize {
    if found == 0 { all() } else { found - start + 1 }
}

/// Reads two buffers as far as a comparison must: up to the first pair that `ends` it, or `limit`.
///
/// # Safety
/// Both can be read that far.
#[inline(always)]
pub unsafe fn compare(left: usize, right: usize, limit: usize, ends: impl Fn(u8, u8) -> bool) {
    // SAFETY: by the contract. Volatile, since another thread may be writing, and so that this stays a loop.
    let byte = |address: usize| unsafe { (address as *const u8).read_volatile() };
    let last = (0..limit).find(|index| ends(byte(left + index), byte(right + index)));
    let size = last.map_or(limit, |index| index + 1);
    read(left, size);
    read(right, size);
}

/// A `struct iovec`.
pub type Part = [usize; 2];

/// The address and size of each of the `count` parts at `array`, as far as `total` bytes reach.
///
/// # Safety
/// The array can be read, unless `total` is 0.
#[inline(always)]
pub unsafe fn parts(array: usize, count: usize, mut total: usize) -> impl Iterator<Item = Part> {
    (0..count).map_while(move |index| {
        // SAFETY: by the contract.
        let [address, size] =
            (total != 0).then(|| unsafe { (array as *const Part).add(index).read_unaligned() })?;
        let size = size.min(total);
        total -= size;
        Some([address, size])
    })
}

/// The array of parts in a `struct msghdr`, and their number.
///
/// # Safety
/// The header can be read.
#[inline(always)]
pub unsafe fn parts_of_message(header: usize) -> [usize; 2] {
    // SAFETY: by the contract. They follow the name and its length.
    unsafe { (header as *const [usize; 2]).add(1).read_unaligned() }
}
