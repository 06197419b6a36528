//! The keys of clocks that belong to no variable of the program. They lie above every address.

const fn key(class: usize, number: usize) -> usize {
    class << 52 | number << 4
}

/// Every system call that changes something releases this clock.
pub const ALL_CALLS: usize = key(1, 0);
/// So does this one, unless no other process can see the change.
pub const VISIBLE_CALLS: usize = key(1, 1);
/// Once a futex has been requeued, every wake releases this clock.
pub const REQUEUED_FUTEXES: usize = key(1, 2);

pub const fn kernel_object(number: u32) -> usize {
    key(2, number as usize)
}

/// `close` releases it, and the call that gets the same number acquires it.
pub const fn descriptor(number: u32) -> usize {
    key(3, number as usize)
}

/// What the threads of a slot knew when they last freed memory.
pub const fn frees(slot: usize) -> usize {
    key(4, slot)
}

/// The clock of an object whose memory may be used again before a waiter has acquired it. No variable has
/// this key, so freeing the memory does not clear the clock.
pub const fn detached(address: usize) -> usize {
    key(8, 0) | address
}

/// A second clock for the same object.
pub const fn second_detached(address: usize) -> usize {
    key(9, 0) | address
}
