//! Takes out the loads that rustc makes and the program does not.
//!
//! Where an enum fits in registers, rustc loads all of it to get at the tag. The rest may be a cell that
//! another thread writes.

use super::accesses::{is_plain, is_volatile};
use super::llvm::{Value, opcode};

/// This must run before any optimisation. Until then, a value that the program names is stored for the
/// debugger, and so counts as used.
pub fn drop_loads(function: Value) {
    let is_unread = |&load: &Value| {
        load.opcode() == opcode::LOAD && is_plain(load) && !is_volatile(load) && is_unused(load)
    };
    let mut loads = function.instructions();
    loads.retain(is_unread);
    loads.into_iter().for_each(erase);
}

/// A `bool` is narrowed as soon as it is loaded.
fn is_unused(value: Value) -> bool {
    value.users().all(|user| user.opcode() == opcode::TRUNCATE && is_unused(user))
}

fn erase(unused: Value) {
    unused.users().collect::<Vec<_>>().into_iter().for_each(erase);
    unused.erase();
}
