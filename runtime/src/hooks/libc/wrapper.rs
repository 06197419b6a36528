//! What all of the wrappers are made of.

pub use crate::hooks::buffers::{read, write};

/// Defines `__wrap_NAME` for each name before the arguments. In its body, `$real()` makes the call.
/// For a call like `write`, `$rest(done)` makes it on what follows the first `done` bytes.
///
/// Each takes seven words, as the longest does, and passes on those that mean nothing. Only the low half
/// of an `int` means anything.
macro_rules! wrappers {
    ($real:ident; $($all:tt)*) => { wrappers!($real, _rest; $($all)*); };
    ($real:ident, $rest:ident; $($($name:ident)+ [$($argument:pat),*] => $body:expr;)*) => {
        $(wrappers!(@each $real $rest [$($name)+] [$($argument,)* ..] $body);)*
    };
    (@each $real:ident $rest:ident [$($name:ident)+] $arguments:tt $body:expr) => {$(
        const _: () = {
            #[allow(clashing_extern_declarations)]
            unsafe extern "C" {
                #[link_name = concat!("__real_", stringify!($name))]
                fn original(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize, g: usize) -> usize;
            }

            #[unsafe(export_name = concat!("__wrap_", stringify!($name)))]
            unsafe extern "C" fn wrapper(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize, g: usize) -> usize {
                let $arguments = [a, b, c, d, e, f, g];
                // SAFETY: the program's own call. A body reads only what that call reads or has written.
                unsafe {
                    #[allow(unused_variables)]
                    let $rest = |done: usize| original(a, b + done, c - done, d, e, f, g);
                    #[allow(unused_variables)]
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
    #[link_name = "__real_poll"]
    pub fn poll(entries: usize, count: usize, milliseconds: usize) -> usize;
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

/// Whether a `struct msghdr` has control data, in which descriptors may travel.
///
/// # Safety
/// The header can be read.
#[inline(always)]
pub unsafe fn has_control_data(header: usize) -> bool {
    // SAFETY: by the contract. The sixth word is the length of that data.
    unsafe { (header as *const usize).add(5).read_unaligned() != 0 }
}
