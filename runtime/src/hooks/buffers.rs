//! The accesses that a libc function makes for its caller.

use super::memory::needs_slow_path;
use crate::dispatch;
use crate::platform::{self, Caller};
use crate::wire::Kind;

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

/// The use of a lock races with a plain write to its bytes, and with nothing else.
#[inline(always)]
pub fn use_lock(address: usize) {
    touch(address, size_of::<u32>(), Kind::READ | Kind::MARKED | Kind::LOCK, 0);
}
