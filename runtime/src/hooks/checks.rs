//! The hooks that our pass gives plain accesses in optimised code, where the processor has a use for them.
//! They keep the general registers, so a call that is switched off costs next to nothing.

use crate::detect::watch::table;
use crate::dispatch;
use crate::platform::{self, Caller};
use crate::wire::Kind;

extern "C" fn slowly(address: usize, size: usize, kind: u32, pc: usize, frame: usize) {
    dispatch::plain(address, size, Kind(kind) | Kind::REMOVABLE, Caller { pc, frame });
}

platform::register_keeping_checks! {
    slowly, table::LINES, table::LINE_COUNT, table::LINE_BYTES, table::ARMED;
    "read" Kind::READ.0;
    "write" Kind::WRITE.0;
    "read_write" Kind::READ_WRITE.0;
    "volatile_read" Kind::READ.with(Kind::VOLATILE).0;
    "volatile_write" Kind::WRITE.with(Kind::VOLATILE).0;
}
